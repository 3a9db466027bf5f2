"""Backing off after a jam: a doubling hold-off, and a ceiling on each SU that may have caused it.

One gap moves a belief only a little, and an SU that deafens our own receiver may be harmless to
the PU. So the learner alone would come back to the same powers, again and again.
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from cbs.station.sus.timeline import Powers

MAX_HOLD_OFF_S = 300.0
_CALM_S = 3600.0
"""After this long with no jam, the hold-off starts small again."""
_PROBES_PER_HALVING = 25
"""The next hold-off is also halved by each run of this many ACKed probes."""
_BLIND_DROP = 0.1
"""-10 dB, for an SU that has had no ACK at any power. It compounds while jams follow each other."""
_DROP = 0.5
_HELD_DROP = 0.25
"""A ceiling that will be held must lie clear of the edge, where some packets still go unheard."""
_REPEATS_TO_BLAME = 2
_RAISE = 2.0
_PROBES_PER_RAISE = 2
_RAISE_S = 5.0
"""Every ceiling that is not held rises this often, whether or not it is being tried."""
_NACKS_TO_LOWER, _PROBES_TO_JUDGE = 3, 5
_HELD_S, _LONGEST_HELD_S = 120.0, 3600.0
"""How long the one SU that a jam can be pinned on keeps its ceiling. It doubles on each repeat."""


@dataclass
class _Ceiling:
    ceiling_mw: float | None = None
    proven_mw: float = 0.0
    """The highest power of a probe that was ACKed."""
    convictions: int = 0


class JamGuard:
    """Remembers one receiver's jams, by SU name. `saved` is what `state` returned, or empty."""

    def __init__(self, hold_off_s: float, saved: Mapping[str, Any], now_s: float) -> None:
        self.hold_until_s = -math.inf
        self._hold_off_s = hold_off_s
        self._users = {name: _Ceiling(**user) for name, user in saved.get("ceilings", {}).items()}
        self._held_until_s: dict[str, float] = {}
        self._repeats = 0
        self._in_a_row = 0
        self._probes = 0
        self._raised_s = now_s
        self._last_raised = ""
        self._nacks: deque[bool] = deque(maxlen=_PROBES_TO_JUDGE)
        # Downtime does not count, so a hold-off goes on and held ceilings start again.
        if hold_off := saved.get("hold_off"):
            self.hold_until_s, self._repeats = now_s + hold_off["left_s"], int(hold_off["repeats"])
        for name, user in self._users.items():
            if user.convictions and user.ceiling_mw is not None:
                self._hold_ceiling(name, now_s)

    def ceiling_mw(self, name: str) -> float:
        """Return the most that an SU may be given."""
        user = self._users.get(name)
        return math.inf if user is None or user.ceiling_mw is None else user.ceiling_mw

    def untested(self, power_mw: Powers) -> bool:
        """Is some SU clearly louder here than in any probe that was ACKed?"""
        return any(_DROP * p > self._user(name).proven_mw for name, p in power_mw.items())

    def _user(self, name: str) -> _Ceiling:
        return self._users.get(name) or self._users.setdefault(name, _Ceiling())

    def on_jam(self, power_mw: Powers, now_s: float) -> None:
        """Take a jam under these powers."""
        if now_s > self.hold_until_s + _CALM_S:
            self._repeats = 0
        hold_s = min(MAX_HOLD_OFF_S, self._hold_off_s * 2 ** min(self._repeats, 30))
        self.hold_until_s = self._raised_s = now_s + hold_s
        self._repeats += 1
        self._in_a_row += 1
        self._probes = 0
        if self._repeats > _REPEATS_TO_BLAME and (rising := self._rising(power_mw, now_s)):
            # Jams keep coming as the ceilings rise. Holding one SU leaves fewer suspects each time.
            suspects, drop = rising, _HELD_DROP
            self._blame(self._last_raised if self._last_raised in rising else rising[0], now_s)
        else:
            suspects, drop = self._suspects(power_mw), _DROP
            # A first jam may be the belief's mistake, which it mends. One on the way up is not.
            if len(suspects) == 1 and self._users[suspects[0]].ceiling_mw is not None:
                self._blame(suspects[0], now_s)
                drop = _HELD_DROP
        for name in suspects:
            user = self._users[name]
            blind_mw = power_mw[name] * _BLIND_DROP ** min(self._in_a_row, 3)
            user.ceiling_mw = min(power_mw[name] * drop, user.proven_mw or blind_mw)
            user.proven_mw = min(user.proven_mw, user.ceiling_mw)

    def _rising(self, power_mw: Powers, now_s: float) -> list[str]:
        """Return the SUs that were following their ceilings up, with ACKs on the way."""
        free = self._free_ceilings(now_s) if self._in_a_row == 1 else {}
        return [name for name in free if name in power_mw]

    def _suspects(self, power_mw: Powers) -> list[str]:
        users = {name: self._user(name) for name in power_mw}
        suspects = [name for name, user in users.items() if power_mw[name] > user.proven_mw]
        if not suspects or (self._in_a_row > 1 and not self.untested(power_mw)):
            # Powers that used to work do so no longer: the channel has changed.
            for name, user in users.items():
                user.proven_mw = 0.0
                self._held_until_s.pop(name, None)
            return list(users)
        return [name for name in suspects if users[name].ceiling_mw is not None] or suspects

    def _blame(self, name: str, now_s: float) -> None:
        # The trouble went on while others were held, so those that were blamed only once go free.
        held_s = self._held_until_s
        self._held_until_s = {n: t for n, t in held_s.items() if self._users[n].convictions > 1}
        self._users[name].convictions += 1
        self._hold_ceiling(name, now_s)

    def _hold_ceiling(self, name: str, now_s: float) -> None:
        doublings = min(self._users[name].convictions - 1, 5)
        self._held_until_s[name] = now_s + min(_HELD_S * 2**doublings, _LONGEST_HELD_S)

    def _free_ceilings(self, now_s: float) -> dict[str, float]:
        return {
            name: user.ceiling_mw
            for name, user in self._users.items()
            if user.ceiling_mw is not None and now_s >= self._held_until_s.get(name, -math.inf)
        }

    def on_ack(self, power_mw: Powers, now_s: float) -> None:
        """Take a probe that was ACKed. Ceilings rise one at a time, so that a jam has one suspect."""
        self._in_a_row = 0
        self._nacks.append(False)
        for name, sent_mw in power_mw.items():
            user = self._user(name)
            user.proven_mw = max(user.proven_mw, sent_mw)
        self._probes += 1
        if self._probes % _PROBES_PER_HALVING == 0:
            self._repeats = max(0, self._repeats - 1)
        if self._probes % _PROBES_PER_RAISE == 0 and (free := self._free_ceilings(now_s)):
            name = list(free)[self._probes // _PROBES_PER_RAISE % len(free)]
            if self._users[name].proven_mw * _RAISE >= free[name]:
                self._users[name].ceiling_mw, self._last_raised = free[name] * _RAISE, name

    def on_time(self, now_s: float) -> None:
        """Raise the ceilings that no ACK can raise, as the radio's minimum or next step lies above."""
        if now_s - self._raised_s >= _RAISE_S:
            self._raised_s = now_s
            for name, ceiling_mw in self._free_ceilings(now_s).items():
                self._users[name].ceiling_mw = ceiling_mw * _RAISE

    def on_nack(self, power_mw: Powers, now_s: float, unexplained: bool = False) -> None:
        """Take a probe that was NACKed. A run of them lowers the ceilings that SUs are sending at.

        Far under the limits that the learner thinks possible, it lays such NACKs to the PU itself.
        They are then `unexplained`, and the SU that was raised last keeps its lower ceiling.
        """
        pressing = {name: p for name, p in power_mw.items() if p * _RAISE >= self.ceiling_mw(name)}
        self._nacks.append(bool(pressing))
        if sum(self._nacks) < _NACKS_TO_LOWER:
            return
        if self._last_raised in pressing:
            pressing = {self._last_raised: pressing[self._last_raised]}
            if unexplained:
                self._blame(self._last_raised, now_s)
        for name, sent_mw in pressing.items():
            user = self._users[name]
            user.ceiling_mw = sent_mw * _BLIND_DROP
            user.proven_mw = min(user.proven_mw, user.ceiling_mw)
        self._nacks.clear()
        self._last_raised = ""

    def release(self, name: str, max_power_mw: float) -> None:
        """Lift a ceiling that has risen past the SU's maximum."""
        if max_power_mw <= self.ceiling_mw(name) < math.inf:
            self._users[name].ceiling_mw = None

    def forget(self, name: str) -> None:
        """Drop what is known of an SU."""
        self._users.pop(name, None)
        self._held_until_s.pop(name, None)

    def state(self, now_s: float) -> dict[str, Any]:
        """Return what a restart should keep, as plain data."""
        calm = now_s > self.hold_until_s + _CALM_S
        hold_off = {"left_s": max(0.0, self.hold_until_s - now_s), "repeats": self._repeats}
        ceilings = {name: asdict(user) for name, user in self._users.items()}
        return {"ceilings": ceilings, "hold_off": {} if calm else hold_off}
