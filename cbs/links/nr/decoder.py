"""The streaming receiver: a verdict on every slot, whether or not its timing is known.

Without `frame_start_sample`, it finds the timing, the carrier offset (up to one subcarrier) and the
slot number from the PUCCHs, and then follows a clock that is up to 100 ppm off. Live, the slots
before a lock stay unheard. On format 0, a lock takes 3 or 4 PUCCHs of two symbols, about 10 of one
symbol and one bit, and about 27 of one symbol and two bits. On format 1, one PUCCH is enough above
about 10 dB SNR.
"""

import math
from collections import Counter, deque
from typing import NamedTuple

from cbs.arrays import Samples
from cbs.links.base import Details, Feedback, Frame, Kind, Outcome, Record
from cbs.links.nr.cell import Cell, Resource
from cbs.links.nr.estimate import Estimate
from cbs.links.nr.format0.search import Format0Search
from cbs.links.nr.format0.tracker import Format0Tracker
from cbs.links.nr.format1.search import Format1Search
from cbs.links.nr.format1.tracker import Format1Tracker
from cbs.links.nr.matcher import warm_up
from cbs.links.nr.narrowband import SLOT_TICKS, Narrowband, edge_ticks
from cbs.links.nr.reading import EXPLANATIONS, Reading, Search, Tracker
from cbs.links.nr.resources import describe

_SEARCHES = (Format0Search, Format1Search)
_TRACKERS = (Format0Tracker, Format1Tracker)
# In a recording, doubtful slots wait this long to be read again with better timing.
_HELD_SLOTS = 400
# After this many unheard slots, a search runs beside the tracker.
_PATIENCE_SLOTS = 20
_THOROUGH_SLOTS = 40
# A tracker reads to a little over a symbol past the slot's end.
_LOOKAHEAD_TICKS = SLOT_TICKS + 92
# A PUCCH counts as inside the stream if it seems to overhang by no more than this.
_OVERHANG_TICKS = 16
_MOST_SAMPLES = 1 << 17


class _Slot(NamedTuple):
    position: float
    number: int | None
    frequency: float
    readings: list[Reading]
    problem: str


class PucchDecoder:
    """Reads slot by slot, never ahead, so its results do not depend on the size of the blocks.

    All the UEs share one timing, since the gNB brings them into step.
    """

    def __init__(self, cell: Cell, fft_size: int, first_sample: int, live: bool) -> None:
        self._cell, self._first_sample, self._live = cell, first_sample, live
        self._held_slots = 0 if live else _HELD_SLOTS
        self._stream = Narrowband(cell, fft_size, (self._held_slots + 8) * SLOT_TICKS)
        self._edges: list[float] = edge_ticks(cell.scs_khz).tolist()
        self._last_start = max(self._edges[place.symbols.start] for place in cell.places)
        self._last_end = max(self._edges[place.symbols.stop] for place in cell.places)
        # Each UE's first resource dates its unheard slots.
        self._receivers: dict[str, Resource] = {}
        for resource in cell.resources:
            self._receivers.setdefault(resource.receiver, resource)

        # A live decoder that starts past sample 0 follows a gap. Samples may have been lost there
        # uncounted, so the configured start of the frame no longer holds.
        given = None if live and first_sample else cell.frame_start_sample
        origin = 0 if given is None else given - first_sample
        frame_samples = 15 * fft_size * cell.slots_per_frame
        self._estimate = Estimate(self._stream.to_tick(origin % frame_samples), 0)
        self._tracker = None if given is None else self._new_tracker()
        self._acquired = False
        self._search: Search | None = None
        self._searched_to = 0
        self._unheard_slots = 0

        self.not_understood: Counter[str] = Counter()
        self._held: deque[_Slot] = deque()
        self._records: list[Record] = []
        # Slots before this position have been reported.
        self._reported_to = -self._last_start - _OVERHANG_TICKS
        # Until something is heard, a slot that starts before the origin is no slot at all.
        self._origin = self._stream.to_tick(0 if live else max(origin, 0)) - _OVERHANG_TICKS
        self._rewind()
        # Build the tables and compile now, rather than while samples wait.
        warm_up(self._stream)
        self._new_search(0, 0)

    def feed(self, samples: Samples) -> list[Record]:
        for start in range(0, len(samples), _MOST_SAMPLES):
            self._stream.extend(samples[start : start + _MOST_SAMPLES])
            while self._estimate.position + _LOOKAHEAD_TICKS <= self._stream.end:
                self._step()
        records, self._records = self._records, []
        return records

    def flush(self) -> list[Record]:
        end = self._stream.end
        while True:
            while self._estimate.position + self._last_end <= end + _OVERHANG_TICKS:
                self._step()
            if self._live or not self._unheard_slots:
                break
            if not (found := self._searching().finish(end)):
                break
            self._lock(found)
        self._report(len(self._held))
        records, self._records = self._records, []
        return records

    def _new_tracker(self) -> Tracker:
        kind = _TRACKERS[self._cell.pucch_format]
        return kind(self._cell, self._stream, self._estimate, self._live)

    def _new_search(self, start: int, thorough_slots: int) -> Search:
        kind = _SEARCHES[self._cell.pucch_format]
        return kind(self._cell, self._stream, start, self._live, thorough_slots)

    def _step(self) -> None:
        estimate, tracker = self._estimate, self._tracker
        horizon = estimate.position + _LOOKAHEAD_TICKS
        readings = tracker.read() if tracker else []
        number = estimate.slot % self._cell.slots_per_frame if tracker else None
        problem = tracker.problem if tracker else ""
        self._held.append(_Slot(estimate.position, number, estimate.frequency, readings, problem))
        estimate.advance()
        if tracker and readings:
            self._unheard_slots, self._search = 0, None
            if tracker.proven:
                self._report(len(self._held))
        else:
            self._unheard_slots += 1
            if tracker and tracker.doubted and self._unheard_slots < len(self._held):
                # The slot number is now in doubt, so the readings that are still held are dropped.
                self._held = deque(slot._replace(readings=[]) for slot in self._held)
                self._unheard_slots = len(self._held)
            if tracker and tracker.lost:
                self._lose(tracker)
        self._report(len(self._held) - self._held_slots)
        in_need = self._tracker is None or self._unheard_slots > _PATIENCE_SLOTS
        if self._tracker and self._tracker.settling:
            self._search = None
        elif in_need and (found := self._searching().run(horizon)):
            self._lock(found)

    def _lose(self, tracker: Tracker) -> None:
        self._tracker = None
        if self._acquired and not tracker.proven:
            # Report the held slots now, or the next lock would read them again and fail too.
            self._report(len(self._held))

    def _searching(self) -> Search:
        """Return the search, which starts after the last PUCCH heard and never goes back."""
        if self._search is None:
            slots_back = min(self._unheard_slots, self._held_slots) + 0.9
            start = self._estimate.position + self._last_start - slots_back * SLOT_TICKS
            first_look = not (self._live or self._acquired) and start < 2 * SLOT_TICKS
            self._search = self._new_search(
                max(math.floor(start), self._searched_to), _THOROUGH_SLOTS if first_look else 0
            )
        return self._search

    def _lock(self, estimate: Estimate) -> None:
        """Adopt new timing, and read again the held slots after the last PUCCH heard."""
        self._searched_to, self._search = self._searching().position, None
        # A PUCCH that could not be read under an earlier lock gets no third try.
        done = [
            index
            for index, slot in enumerate(self._held)
            if slot.readings or (slot.problem and self._acquired)
        ]
        self._report(done[-1] + 1 if done else 0)
        self._held.clear()
        self._estimate, self._unheard_slots = estimate, 0
        self._tracker, self._acquired = self._new_tracker(), True
        self._rewind()

    def _rewind(self) -> None:
        """Move the estimate to the first slot that has not been reported."""
        latest = self._estimate.position + math.sqrt(self._estimate.position_variance)
        slots = math.ceil((self._reported_to - latest) / SLOT_TICKS)
        self._estimate.position += slots * SLOT_TICKS
        self._estimate.slot += slots

    def _report(self, count: int) -> None:
        for _ in range(count):
            slot = self._held.popleft()
            self._reported_to = slot.position + SLOT_TICKS / 2
            if slot.readings:
                self._origin = -math.inf
            if slot.position < self._origin:
                continue
            for reading in slot.readings:
                self._report_pucch(slot, reading)
            problem = slot.problem or (self._search.problem if self._search else "")
            if problem and len(slot.readings) < len(self._receivers):
                self.not_understood[EXPLANATIONS[problem]] += 1
            heard = [reading.resource.receiver for reading in slot.readings]
            bits = 1 if self._cell.n_harq_bits == "auto" else self._cell.n_harq_bits
            for receiver, resource in self._receivers.items():
                if receiver not in heard:
                    self._report_bits(slot, resource, ["unheard"] * bits, problem)

    def _report_pucch(self, slot: _Slot, reading: Reading) -> None:
        (acks, request), symbols = reading.message, reading.resource.place.symbols
        kind: Kind = "other" if not acks else "ack" if all(acks) else "nack"
        details: Details = {
            "slot": slot.number,
            "scheduling_request": request,
            "snr_db": round(reading.snr_db, 1),
            "frequency_offset_hz": round(slot.frequency * self._cell.scs_khz * 1e3),
            "resource": describe(reading.resource),
        }
        start = max(self._sample(slot, self._edges[symbols.start]), self._first_sample)
        self._records.append(
            Frame(start, self._sample(slot, self._edges[symbols.stop]), kind, details)
        )
        self._report_bits(slot, reading.resource, ["ack" if ack else "nack" for ack in acks], "")

    def _report_bits(
        self, slot: _Slot, resource: Resource, outcomes: list[Outcome], problem: str
    ) -> None:
        cell = self._cell
        start = max(
            self._sample(slot, self._edges[resource.place.first_symbol]), self._first_sample
        )
        data_start = self._sample(slot, -cell.max_feedback_delay_slots * SLOT_TICKS)
        data_end = min(self._sample(slot, (1 - cell.feedback_delay_slots) * SLOT_TICKS), start)
        for bit, outcome in enumerate(outcomes):
            details: dict[str, str | int | None] = {"slot": slot.number, "bit": bit}
            if problem:
                details["problem"] = problem
            self._records.append(
                Feedback(
                    start, outcome, data_start, data_end, details, bool(problem), resource.receiver
                )
            )

    def _sample(self, slot: _Slot, ticks: float) -> int:
        return self._first_sample + self._stream.to_sample(slot.position + ticks)
