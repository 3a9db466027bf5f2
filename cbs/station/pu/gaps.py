"""Weighing a gap in the feedback: was it a pause of the PU's own, or did we jam it?

docs/safety.md gives the model. The constants were tuned on `tests/benchmarks/bench_field.py`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from cbs.station.pu.activity import Activity
from cbs.station.sus.timeline import Exposure, History, Powers

_UNEXPLAINED, _UNEXPLAINED_IF_UNTESTED = 0.0005, 0.02
"""The chance that powers jam although the belief thinks them harmless: after a jump of the channel,
or because an SU deafens our own receiver."""
_SUSPICION_KEPT = 0.9
"""The share of the last gap's odds that is carried over, for each packet heard since."""
_DEEP_SHARE, _DEEP_LOAD = 0.5, 2.0
"""Half of the packets are taken to get no reply when the load is 3 dB past the threshold."""
_FIRST_UNHEARD, _FIRST_LOSSES = 0.2, 5.0
"""Nearer to it, the share of our losses that go unheard is learned, from this start."""
_LOSSES_REMEMBERED = 50.0
_PROMPT_SHARE = 0.5
"""The chance that a jammed PU is heard again as soon as the jam ends."""
_RECOVERY_S = 0.3
"""The median time that it takes otherwise. The distribution's tail falls as 1/t."""


class Suspect(NamedTuple):
    """Powers that may have caused a gap."""

    power_mw: Powers
    odds: float
    """The probability that they did."""
    missed: float
    """The packets that were lost if so."""
    pause_chance: float
    """The gap's likelihood had they been harmless, over that had they destroyed every packet."""


class _Case(NamedTuple):
    power_mw: Powers
    density_hz: float
    """The likelihood of the gap, if these powers jam."""
    since_s: float


class GapJudge:
    """Judges one receiver's gaps, from the belief and from what was commanded during them."""

    def __init__(
        self,
        activity: Activity,
        harm: Callable[[Powers], float],
        untested: Callable[[Powers], bool],
        reaction_s: float,
    ) -> None:
        self._activity, self._harm, self._untested = activity, harm, untested
        self._reaction_s = reaction_s
        self._suspicion = 0.0
        self._unheard, self._losses = _FIRST_UNHEARD, _FIRST_LOSSES

    def on_packet(self, charged: bool) -> None:
        """Take a packet that was heard."""
        self._suspicion *= _SUSPICION_KEPT
        if charged:
            self._count_losses(1.0, unheard=False)

    def _count_losses(self, losses: float, unheard: bool) -> None:
        kept = 1 - losses / _LOSSES_REMEMBERED
        self._unheard = max(kept * self._unheard + losses * unheard, _FIRST_UNHEARD)
        self._losses = kept * self._losses + losses

    def weigh(
        self, end_s: float, exposed: bool, history: History, exposure: Exposure
    ) -> list[Suspect]:
        """Return the suspects for the overdue gap that a packet ending now has closed."""
        activity = self._activity
        cases = self._cases(end_s, exposed, history, exposure)
        shares, weights = [], []
        for case in cases:
            harm = self._harm(case.power_mw)
            deep = self._harm({name: p / _DEEP_LOAD for name, p in case.power_mw.items()})
            shares.append(max(self._unheard / self._losses, _DEEP_SHARE * deep / max(harm, 1e-9)))
            jam_chance = min(1.0, shares[-1] * harm + self._unexplained(case.power_mw))
            weights.append(jam_chance * case.density_hz)
        natural_hz = activity.rhythm.density_hz(end_s - activity.packet_s)
        total = natural_hz + sum(weights)
        self._suspicion = max(self._suspicion, sum(weights) / total)
        self._count_losses(sum(weights) / total, unheard=True)
        return [
            Suspect(
                case.power_mw,
                odds=weight / total,
                missed=max(
                    1.0, activity.rhythm.pace_hz * (end_s - case.since_s - activity.rhythm.usual_s)
                ),
                pause_chance=min(1.0, (total - weight) / (share * case.density_hz)),
            )
            for case, weight, share in zip(cases, weights, shares, strict=True)
        ]

    def _unexplained(self, power_mw: Powers) -> float:
        least = _UNEXPLAINED_IF_UNTESTED if self._untested(power_mw) else _UNEXPLAINED
        return max(least, self._suspicion)

    def _cases(
        self, end_s: float, exposed: bool, history: History, exposure: Exposure
    ) -> list[_Case]:
        activity = self._activity
        start_s, rhythm = activity.packet_s, activity.rhythm
        # The powers when the next packet was due jammed it, until they ended for being overdue.
        lowered_s = start_s + activity.overdue_after_s
        cases = [
            _Case(history.at(start_s + rhythm.usual_s), self._return_hz(end_s - lowered_s), start_s)
        ]
        on_s, off_s = exposure.last_before(end_s)
        if not exposed and off_s > lowered_s:
            # Or it sent again while we held proven powers, and could be heard only in our silence.
            sent = rhythm.survival(on_s - start_s) - rhythm.survival(off_s - start_s)
            density_hz = sent * self._return_hz(end_s - off_s)
            cases.append(_Case(history.last_on(off_s), density_hz, max(start_s, on_s)))
        return [case for case in cases if case.power_mw and case.density_hz > 0]

    def _return_hz(self, after_s: float) -> float:
        """Return the likelihood that a jammed PU is heard this long after we let go of it."""
        prompt_s = self._activity.overdue_after_s + self._reaction_s
        late_hz = _RECOVERY_S / math.pow(_RECOVERY_S + max(0.0, after_s), 2)
        return _PROMPT_SHARE * (after_s <= prompt_s) / prompt_s + (1 - _PROMPT_SHARE) * late_hz
