"""Weighing a gap in the feedback: was it a pause of the PU's own, or did we jam it?

The constants were tuned on `tests/benchmarks/bench_field.py`.

Bayes' rule gives the odds that we caused the gap. They rise with the harm that the belief expects
of the powers, with powers that were never ACKed, with a suspect gap just before, and when the PU
returns soon after the SUs stop. They fall with how often the PU makes such gaps by itself. A gap in
which our own samples stalled is no evidence.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from cbs.station.pu.activity import Activity
from cbs.station.records import JAM_ODDS
from cbs.station.sus.timeline import Exposure, History, Powers

_DEEP_SHARE, _DEEP_LOAD = 0.5, 2.0
"""Half of the packets are taken to get no reply when the load is 3 dB past the threshold."""
_FIRST_UNHEARD, _FIRST_LOSSES, _LOSSES_REMEMBERED = 0.2, 5.0, 50.0
"""Nearer to it, the share of our losses that go unheard is learned, from this start."""
_ORDINARY_MISSED = 3.5
"""A gap that cost more packets than this is never taken for such a loss."""
_UNTESTED_CHANCE = 0.02
"""The chance that powers which were never ACKed jam, though the belief thinks them harmless. An SU
may deafen our own receiver."""
_JUMP_CHANCE = 0.0005
"""The chance that the channel has just changed, so that any powers jam."""
_JUMP_DB, _LEAST_RELIEF = 10.0, 0.1
"""Such a change overshoots by up to this much, so a smaller fall of the powers seldom ends its jam."""
_SUSPICION_KEPT = 0.3
"""The share of a suspicion of that which outlives each packet heard under power."""
_SUSPICIOUS_ODDS = 0.2
_CHANGE_S = 0.04
"""Powers and channels change about this often, and the chances above are for each change."""
_PROMPT_SHARE = 0.5
"""The chance that a jammed PU is heard again as soon as the jam ends."""
_WAITS_UNPROVOKED = 0.01
"""How much less likely a late return is when we would have heard the losses that bring one."""
_RECOVERY_S = 0.3
"""The median time that it takes otherwise. The distribution's tail falls as 1/t."""


class Verdict(NamedTuple):
    """What a gap shows."""

    odds: float
    """The probability that we caused it."""
    natural: float
    """Its weight as an example of the PU's own gaps. This is the cautious side of `1 - odds`, since
    losses that came to pass for the PU's habit would never be noticed again."""
    losses: float
    """The packets to charge for it."""
    ordinary: bool
    """It is best explained as a loss near the threshold, on a link where such losses go unheard."""
    blamed_mw: Powers
    """The powers that are likeliest to have caused it."""
    lessons: list[tuple[Powers, float]]
    """Powers, each with the gap's likelihood had they been harmless over that had they been deadly."""


class _Case(NamedTuple):
    """One way in which we may have caused a gap."""

    power_mw: Powers
    density_hz: float
    """The likelihood of the gap, if these powers jam."""
    missed: float
    """The packets that were lost if so."""
    relief: float
    """The chance that we then fell far enough to end a jam that a change of the channel began."""


class GapJudge:
    """Judges one receiver's gaps, from the belief and from what was commanded during them."""

    def __init__(
        self,
        activity: Activity,
        harm: Callable[[Powers], float],
        untested: Callable[[Powers], bool],
        may_wait: Callable[[], bool],
        reaction_s: float,
    ) -> None:
        self._activity, self._harm, self._untested = activity, harm, untested
        self._may_wait, self._reaction_s = may_wait, reaction_s
        self._suspicion, self._kept = 0.0, _SUSPICION_KEPT
        self._uncharged = 0.0
        """The packets of recent gaps that are charged only if the suspicion is confirmed."""
        self._unheard, self._losses = _FIRST_UNHEARD, _FIRST_LOSSES

    @property
    def suspicious(self) -> bool:
        """The last gap may well have been a jam, and little has been heard under power since."""
        return self._suspicion > _SUSPICIOUS_ODDS

    def on_exposed_packets(self, count: int, lost: bool) -> None:
        """Take packets that were heard although an SU may have been on."""
        self._suspicion *= self._kept**count
        self._uncharged *= self._kept**count
        for _ in range(count * lost):
            self._count_losses(1.0, unheard=False)

    def _count_losses(self, losses: float, unheard: bool) -> None:
        kept = 1 - losses / _LOSSES_REMEMBERED
        self._unheard = max(kept * self._unheard + losses * unheard, _FIRST_UNHEARD)
        self._losses = kept * self._losses + losses

    def weigh(self, end_s: float, exposed: bool, history: History, exposure: Exposure) -> Verdict:
        """Judge the overdue gap that a packet ending at this time has closed."""
        cases = self._cases(end_s, exposed, history, exposure)
        if not cases:
            return Verdict(0.0, 1.0, 0.0, False, {}, [])
        shares, chances, nears = zip(
            *(self._jam_chance(case.power_mw) for case in cases), strict=True
        )
        jumps = [
            max(_JUMP_CHANCE * self._changes_per_gap * case.relief, self._suspicion)
            for case in cases
        ]
        weights = [
            min(1.0, chance + jump) * case.density_hz
            for chance, jump, case in zip(chances, jumps, cases, strict=True)
        ]
        natural_hz = self._activity.rhythm.density_hz(end_s - self._activity.packet_s)
        total = natural_hz + sum(weights)
        odds = sum(weights) / total
        best = weights.index(max(weights))
        likeliest = cases[best]
        brief = likeliest.missed <= _ORDINARY_MISSED
        ordinary = brief and 2 * nears[best] > chances[best] + jumps[best]
        # A fast PU that came back in a check sends many packets before the SUs are on again.
        in_check = not history.at(end_s - self._activity.rhythm.usual_s)
        self._kept = _SUSPICION_KEPT ** (self._changes_per_gap if in_check else 1.0)
        self._suspicion = max(self._suspicion, 0.0 if ordinary else odds)
        # Only a single missed packet shows such a loss: a jam lasts until we let go.
        self._count_losses(odds * (round(likeliest.missed) == 1), unheard=True)
        if odds > JAM_ODDS:
            losses, self._uncharged = odds * (likeliest.missed + self._uncharged), 0.0
        else:
            # A change of the channel would jam the next packets too, so its share of the losses can
            # wait for them. Random traffic would otherwise be charged for every long gap.
            pairs = zip(chances, cases, strict=True)
            losses = sum(c * case.density_hz * case.missed for c, case in pairs) / total
            self._uncharged += likeliest.missed - losses
        lessons = [
            (case.power_mw, (total - weight) / (share * case.density_hz))
            for case, weight, share in zip(cases, weights, shares, strict=True)
            if share * case.density_hz > total - weight
        ]
        # At the most, every loss that the belief thinks possible went unheard.
        most_hz = self._changes_per_gap * self._harm(likeliest.power_mw) * likeliest.density_hz
        natural = 0.0 if self._untested(likeliest.power_mw) else natural_hz / (total + most_hz)
        return Verdict(odds, natural, losses, ordinary, likeliest.power_mw, lessons)

    def _jam_chance(self, power_mw: Powers) -> tuple[float, float, float]:
        """Return the chance that these powers jam: if harmful, in all, and by a load just too high."""
        activity, harm = self._activity, self._harm(power_mw)
        deep = self._harm({name: p / _DEEP_LOAD for name, p in power_mw.items()})
        # Near the threshold losses are independent, so all the packets that were due must go unheard.
        due = max(1.0, activity.overdue_after_s / activity.rhythm.usual_s - 0.5)
        near = math.pow(self._unheard / self._losses, due)
        share = max(near, _DEEP_SHARE * deep / max(harm, 1e-9))
        chance = share * harm + _UNTESTED_CHANCE * self._untested(power_mw)
        scale = self._changes_per_gap
        return scale * share, scale * chance, scale * near * (harm - deep)

    @property
    def _changes_per_gap(self) -> float:
        return min(1.0, self._activity.rhythm.usual_s / _CHANGE_S)

    def _cases(
        self, end_s: float, exposed: bool, history: History, exposure: Exposure
    ) -> list[_Case]:
        start_s, rhythm = self._activity.packet_s, self._activity.rhythm
        back_mw = history.at(end_s - rhythm.usual_s) if exposed else {}

        def case(power_mw: Powers, density_hz: float, since_s: float) -> _Case:
            missed = rhythm.pace_hz * (end_s - since_s - rhythm.usual_s)
            missed = min(max(missed, 1.0), 2 * self._activity.pu.allowed)
            # A few packets can be lost by chance, and the next one get through at the same powers.
            relief = _relief(power_mw, back_mw) if missed > _ORDINARY_MISSED else 1.0
            return _Case(power_mw, density_hz, missed, relief)

        # The powers when the next packet was due jammed it, until they ended for being overdue.
        lowered_s = start_s + self._activity.overdue_after_s
        cases = [
            case(history.at(start_s + rhythm.usual_s), self._return_hz(end_s - lowered_s), start_s)
        ]
        on_s, off_s = exposure.last_before(end_s)
        # A fast PU is back before the silence is confirmed, and so while it still counts as exposed.
        if not back_mw and (off_s := min(off_s, end_s)) > lowered_s:
            # Or it sent again while we held proven powers, and could be heard only in our silence.
            sent = rhythm.survival(on_s - start_s) - rhythm.survival(off_s - start_s)
            density_hz = sent * self._return_hz(end_s - off_s)
            cases.append(case(history.last_on(off_s), density_hz, max(start_s, on_s)))
        return [each for each in cases if each.power_mw and each.density_hz > 0]

    def _return_hz(self, after_s: float) -> float:
        """Return the likelihood that a jammed PU is heard this long after we let go of it."""
        prompt_s = self._activity.overdue_after_s + self._reaction_s
        late_hz = _RECOVERY_S / math.pow(_RECOVERY_S + max(0.0, after_s), 2)
        late_hz *= 1.0 if self._may_wait() else _WAITS_UNPROVOKED
        return _PROMPT_SHARE * (after_s <= prompt_s) / prompt_s + (1 - _PROMPT_SHARE) * late_hz


def _relief(blamed_mw: Powers, back_mw: Powers) -> float:
    """Return `_Case.relief`, given the powers under which the PU was heard again."""
    ratio = min((back_mw.get(name, 0.0) / p for name, p in blamed_mw.items()), default=0.0)
    fall_db = -10 * math.log10(ratio) if ratio else math.inf
    return min(max(fall_db / _JUMP_DB, _LEAST_RELIEF), 1.0)
