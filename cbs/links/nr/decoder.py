"""The streaming receiver: one verdict for every slot, whether or not its timing is known."""

import math
from collections import deque
from typing import NamedTuple

from cbs.arrays import Samples
from cbs.links.base import Details, Feedback, Frame, Kind, Outcome, Record
from cbs.links.nr.estimate import Estimate
from cbs.links.nr.keys import PucchKeys
from cbs.links.nr.matcher import Matcher, resource
from cbs.links.nr.narrowband import SLOT_TICKS, Narrowband
from cbs.links.nr.search import Search
from cbs.links.nr.tracker import REACH_TICKS, Reading, Tracker

# In a recording, doubtful slots wait this long to be read again with better timing.
_HELD_SLOTS = 400
# After this many unheard slots, a search runs beside the tracker.
_PATIENCE_SLOTS = 20
_THOROUGH_SLOTS = 40
# A PUCCH counts as inside the stream if it seems to overhang by no more than this.
_OVERHANG_TICKS = 16
_MOST_SAMPLES = 1 << 17


class _Slot(NamedTuple):
    position: float
    number: int | None
    frequency: float
    reading: Reading | None


class Pucch0Decoder:
    """Steps from slot to slot. Nothing reads past the current one, so blocks do not matter."""

    def __init__(self, settings: PucchKeys, fft_size: int, first_sample: int, live: bool) -> None:
        self._settings, self._first_sample, self._live = settings, first_sample, live
        self._resource = resource(settings)
        self._held_slots = 0 if live else _HELD_SLOTS
        self._stream = Narrowband(settings, fft_size, (self._held_slots + 8) * SLOT_TICKS)
        self._matcher = Matcher(self._stream, self._resource)
        self._lookahead = self._resource.length + REACH_TICKS + 16

        # A live index may have slipped in the gap before this decoder.
        given = None if live and first_sample else settings.frame_start_sample
        origin = 0 if given is None else given - first_sample
        frame_samples = 15 * fft_size * self._resource.slots
        position = self._stream.to_tick(origin % frame_samples) + self._resource.position
        self._estimate = Estimate(position, 0)
        self._tracker = None if given is None else self._new_tracker()
        self._acquired = False
        self._search: Search | None = None
        self._searched_to = 0.0
        self._unheard_slots = 0

        self._held: deque[_Slot] = deque()
        self._records: list[Record] = []
        # Slots before this position have been reported.
        self._reported_to = self._resource.prefix - _OVERHANG_TICKS
        # Until something is heard, a slot that starts before the origin is no slot at all.
        self._origin = self._stream.to_tick(0 if live else max(origin, 0)) - _OVERHANG_TICKS
        self._rewind()

    def feed(self, samples: Samples) -> list[Record]:
        for start in range(0, len(samples), _MOST_SAMPLES):
            self._stream.extend(samples[start : start + _MOST_SAMPLES])
            while self._estimate.position + self._lookahead <= self._stream.end:
                self._step()
        records, self._records = self._records, []
        return records

    def flush(self) -> list[Record]:
        end = self._stream.end
        while True:
            while self._estimate.position + self._resource.length <= end + _OVERHANG_TICKS:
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
        return Tracker(self._matcher, self._estimate, self._settings.false_alarm_rate)

    def _step(self) -> None:
        estimate, tracker = self._estimate, self._tracker
        horizon = estimate.position + self._lookahead
        reading = tracker.read() if tracker else None
        number = estimate.slot % self._resource.slots if tracker else None
        self._held.append(_Slot(estimate.position, number, estimate.frequency, reading))
        estimate.advance()
        if tracker and reading:
            self._unheard_slots, self._search = 0, None
            if tracker.proven:
                self._report(len(self._held))
        else:
            self._unheard_slots += 1
            if tracker and tracker.doubted and self._unheard_slots < len(self._held):
                # What was read before the proof may have been read with a wrong slot number.
                self._held = deque(slot._replace(reading=None) for slot in self._held)
                self._unheard_slots = len(self._held)
            if tracker and tracker.lost:
                self._lose(tracker)
        self._report(len(self._held) - self._held_slots)
        in_need = self._tracker is None or self._unheard_slots > _PATIENCE_SLOTS
        if in_need and (found := self._searching().run(horizon)):
            self._lock(found)

    def _lose(self, tracker: Tracker) -> None:
        self._tracker = None
        if self._acquired and not tracker.proven:
            # The next lock would stumble over the same slots.
            self._report(len(self._held))

    def _searching(self) -> Search:
        """Return the search, which starts after the last PUCCH heard and never goes back."""
        if self._search is None:
            slots_back = min(self._unheard_slots, self._held_slots) + 0.9
            start = max(self._estimate.position - slots_back * SLOT_TICKS, self._searched_to)
            first_look = not self._live and self._tracker is None and not self._acquired
            self._search = Search(
                self._matcher, start, self._live, _THOROUGH_SLOTS if first_look else 0
            )
        return self._search

    def _lock(self, estimate: Estimate) -> None:
        """Adopt new timing, and read again the held slots after the last PUCCH heard."""
        self._searched_to = self._searching().position
        heard = [index for index, slot in enumerate(self._held) if slot.reading]
        self._report(heard[-1] + 1 if heard else 0)
        self._held.clear()
        self._estimate, self._search, self._unheard_slots = estimate, None, 0
        self._tracker, self._acquired = self._new_tracker(), True
        self._rewind()

    def _rewind(self) -> None:
        """Move the estimate to the first slot that has not been reported."""
        slots = math.ceil((self._reported_to - self._estimate.position) / SLOT_TICKS)
        self._estimate.position += slots * SLOT_TICKS
        self._estimate.slot += slots

    def _report(self, count: int) -> None:
        for _ in range(count):
            slot = self._held.popleft()
            self._reported_to = slot.position + SLOT_TICKS / 2
            if slot.reading:
                self._origin = -math.inf
            if slot.position - self._resource.position >= self._origin:
                self._records += self._records_of(slot)

    def _records_of(self, slot: _Slot) -> list[Record]:
        settings, layout = self._settings, self._resource

        def sample(ticks: float) -> int:
            return self._first_sample + self._stream.to_sample(slot.position + ticks)

        start = max(sample(-layout.prefix), self._first_sample)
        data_start = sample(-layout.position - settings.longest_delay_slots * SLOT_TICKS)
        data_end = sample(-layout.position - (settings.feedback_delay_slots - 1) * SLOT_TICKS)
        records: list[Record] = []
        outcomes: list[Outcome] = ["unheard"] * settings.n_harq_bits
        if slot.reading:
            acks, request = slot.reading.message
            outcomes = ["ack" if ack else "nack" for ack in acks]
            kind: Kind = "other" if not acks else "ack" if all(acks) else "nack"
            details: Details = {
                "slot": slot.number,
                "scheduling_request": request,
                "snr_db": round(slot.reading.snr_db, 1),
                "frequency_offset_hz": round(slot.frequency * settings.scs_khz * 1e3),
            }
            records.append(Frame(start, sample(layout.length), kind, details))
        for bit, outcome in enumerate(outcomes):
            details = {"slot": slot.number, "bit": bit}
            records.append(Feedback(start, outcome, data_start, min(data_end, start), details))
        return records
