"""Reading one slot after another, once the slot number is thought known.

UEs on other shifts and covers of the same block are told apart, down to about 10 dB below the
strongest in that slot. A sample clock that is off shifts distant blocks by different amounts, so it
must be within 30 ppm for a set of resources that spans 51 blocks.

The carrier frequency turns the phase from one symbol to the next (TS 38.211 §5.4). If `carrier_hz`
is missing, most real signals fit no resource. Some carriers, such as 3619.2 MHz at 30 kHz, give
just half a turn, which shows only because most bits then read as NACKs.
"""

import math

import numpy as np

from cbs.links.nr.cell import Cell, Resource
from cbs.links.nr.estimate import Estimate
from cbs.links.nr.format1 import codes
from cbs.links.nr.format1.layout import Layout, layouts_of
from cbs.links.nr.format1.settling import Settling, fit_pucch
from cbs.links.nr.matcher import HERE, Matcher, threshold, vertex
from cbs.links.nr.narrowband import SHIFT_TICKS, Narrowband
from cbs.links.nr.reading import INVERTED, MASKED, MORE_BITS, OTHER_CODE, Reading
from cbs.links.nr.sequences import Elements

# While the estimate is this good, in ticks and subcarriers, no alias is within reach.
_SETTLED_POSITION_VARIANCE = 1.2**2
_SETTLED_FREQUENCY_VARIANCE = 0.02**2
# A peak is measured at these steps: in ticks, and as a share of the resolution in frequency.
_STEPS = np.array([-1.0, 0.0, 1.0])
_OFFSET_STEP, _FREQUENCY_STEP = 1.5, 0.3
_OFFSETS = _OFFSET_STEP * _STEPS
_UNSCALED = np.ones(5)
# Whole shifts at these offsets fit any timing near the true one.
_POLL_OFFSETS = np.array([0, SHIFT_TICKS / 2])
# A code with less than this share of the next code's energy may hold only what leaks from that.
_LEAST_OF_NEIGHBOUR = 0.2
# Another UE moves a peak as far as noise would at an energy of this, times ours over theirs.
_ENERGY_AMONG_EQUALS = 3.0
# The greatest of all the codes' energies on noise, over the noise density.
_NOISE_PEAK = 10.0
# Without `carrier_hz`, ACKs in excess that show the bits to be the right way up; and NACKs in
# excess, with their share, that put it in doubt.
_UPRIGHT_ACKS = 4
_INVERTED_NACKS, _INVERTED_SHARE = 20, 0.75
# How often noise passes for a PUCCH to settle on, and is clear enough to act on.
_POLL_RATE = 1e-4
_CLEAR_RATE = 1e-7
# The log-odds that bits need over other bits.
_MARGIN = 2.0
# The codes on a shift must explain this much more than its two best symbols, or it is a format 0 PUCCH.
_OVER_TWO_SYMBOLS = 1.2
# A full fit takes longer than a slot, so on the air some slots are passed over after each.
_REST_SLOTS = 6
_SETTLING_SLOTS = 20


class _Place:
    """A layout on a stream, with its thresholds."""

    def __init__(self, stream: Narrowband, layout: Layout, rate_per_code: float) -> None:
        self.layout = layout
        self.matcher = Matcher.at(stream, layout.place)
        self.detection_score = threshold(len(layout.place.hops), rate_per_code)
        self.clear_score = threshold(len(layout.place.hops), _CLEAR_RATE)
        self.poll_score = threshold(layout.n_symbols, _POLL_RATE / 24)
        self.frequency_step = _FREQUENCY_STEP / layout.span
        self.rotations = layout.rotations(self.frequency_step * _STEPS[::2])
        self.scores = np.empty((len(layout.resources), 4))
        """The last slot's, by resource and bits."""


class Format1Tracker:
    """Implements `cbs.links.nr.reading.Tracker`.

    Four symbols or more show their slot number in every PUCCH. At a wrong one nothing is read, and
    the decoder's search takes over.
    """

    lost = False

    def __init__(self, cell: Cell, stream: Narrowband, estimate: Estimate, live: bool) -> None:
        self._estimate, self._live, self._slots = estimate, live, cell.slots_per_frame
        self._messages = cell.messages
        rate = cell.false_alarm_rate / (len(cell.resources) * len(cell.messages))
        self._places = [_Place(stream, layout, rate) for layout in layouts_of(cell)]
        self._settling: Settling | None = None
        self._fitted_slot = -math.inf
        self._acks = self._nacks = 0
        self.proven, self.problem = cell.carrier_hz is not None, ""

    @property
    def doubted(self) -> bool:
        """Some carriers turn the phase by just half a turn a symbol, which inverts every bit."""
        mostly_nacks = self._nacks > _INVERTED_SHARE * (self._acks + self._nacks)
        return not self.proven and mostly_nacks and self._nacks - self._acks >= _INVERTED_NACKS

    @property
    def settling(self) -> bool:
        settling = self._settling
        return settling is not None and self._estimate.slot - settling.slot < _SETTLING_SLOTS

    def read(self) -> list[Reading]:
        self.problem, estimate = "", self._estimate
        slot = estimate.slot % self._slots
        settled = (
            estimate.position_variance < _SETTLED_POSITION_VARIANCE
            and estimate.frequency_variance < _SETTLED_FREQUENCY_VARIANCE
        )
        if not (settled or self._settle(slot)):
            return []
        readings = [reading for place in self._places for reading in self._read(place, slot)]
        for reading in readings:
            self._acks += reading.message.acks.count(True)
            self._nacks += reading.message.acks.count(False)
        self.proven |= self._acks - self._nacks >= _UPRIGHT_ACKS
        if readings and self.doubted:
            self.problem = INVERTED
            return []
        return readings

    def _settle(self, slot: int) -> bool:
        """Weigh any PUCCH in this slot, and return whether that has settled the estimate."""
        estimate = self._estimate
        if self._live and estimate.slot - self._fitted_slot <= _REST_SLOTS:
            return False
        excess = [self._poll(place, slot) for place in self._places]
        if max(excess) < 0:
            return False
        place = self._places[excess.index(max(excess))]
        layout, self._fitted_slot = place.layout, estimate.slot
        if (fit := fit_pucch(layout, place.matcher, estimate, slot)) is None:
            # A weak one may have been noise.
            if max(excess) > place.poll_score:
                self.problem, self._settling = OTHER_CODE, None
            return False
        settling = self._settling = self._settling or Settling(estimate)
        settling.add(fit)
        verdict = settling.verdict(layout.span)
        if verdict is None and not settling.overdue:
            return False
        self._settling = None
        if verdict is None or not settling.phase_is_known:
            self.problem = OTHER_CODE
            return False
        estimate.settle(*verdict, fit.energy, layout.span)
        own = [(resource.cyclic_shift, resource.cover) for resource in layout.resources]
        if fit.code not in own and not self._acks + self._nacks:
            self.problem = OTHER_CODE
        return True

    def _poll(self, place: _Place, slot: int) -> float:
        """Return by how much the place's symbols, at any shift, score above noise."""
        estimate, matcher = self._estimate, place.matcher
        position, sequences = estimate.position + matcher.start, place.layout.sequences[slot]
        fits, _ = matcher.correlate(position, _POLL_OFFSETS, estimate.frequency, sequences)
        return codes.best_without_phase(fits) - place.poll_score

    def _read(self, place: _Place, slot: int) -> list[Reading]:
        layout, matcher, frequency = place.layout, place.matcher, self._estimate.frequency
        position = self._estimate.position + matcher.start
        fits = layout.correlate(matcher, position, HERE, frequency, layout.own_sequences[slot])
        top = codes.score_own(
            fits[0], layout.weights, layout.own_covers, layout.split, place.scores
        )
        if top <= place.detection_score:
            return []
        fits = layout.correlate(matcher, position, _OFFSETS, frequency, layout.sequences[slot])
        return [
            reading
            for resource, scores in zip(layout.resources, place.scores.tolist(), strict=True)
            if max(scores) > place.detection_score
            and (reading := self._accept(place, resource, scores, fits))
        ]

    def _accept(
        self, place: _Place, resource: Resource, scores: list[float], fits: Elements
    ) -> Reading | None:
        """Check a detection, and follow its peak. `fits` is [offset, cyclic shift, symbol]."""
        layout, shift, cover = place.layout, resource.cyclic_shift, resource.cover
        runner_up, score = sorted(scores)[-2:]
        bits, clear = scores.index(score), score > place.clear_score
        around = np.concatenate([fits[:, shift], place.rotations * fits[1, shift]])
        energies = codes.score_all(
            around, layout.weights[cover : cover + 1], layout.split, _UNSCALED
        )
        early, ours, late, low, high = energies[1, :, 0, bits].tolist()
        on_shift, near, anywhere = codes.strongest_others(
            fits[1], layout.weights, layout.split, shift, cover
        )
        two_best = sum(sorted(abs(fit) ** 2 for fit in around[1].tolist())[-2:])
        if ours + on_shift < _OVER_TWO_SYMBOLS * two_best or score - runner_up < _MARGIN:
            return None
        if ours < _LEAST_OF_NEIGHBOUR * near:
            self.problem = MASKED if clear else self.problem
            return None
        snr = ours / (layout.n_symbols - ours)
        if clear:
            theirs = max(anywhere - _NOISE_PEAK / (12 * (1 + snr)), 0)
            energy = 1 / (
                1 / (12 * layout.n_symbols * snr) + theirs / (_ENERGY_AMONG_EQUALS * ours)
            )
            self._estimate.correct(
                _OFFSET_STEP * vertex(early, ours, late),
                place.frequency_step * vertex(low, ours, high),
                energy,
                layout.span,
            )
        if bits not in self._messages:
            self.problem = MORE_BITS if clear else self.problem
            return None
        return Reading(resource, self._messages[bits], 10 * math.log10(snr))
