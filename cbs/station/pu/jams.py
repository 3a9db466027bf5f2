"""Backing off after a jam: a doubling hold-off, and a ceiling on each SU that may have caused it.

One NACK moves a belief only a little, and an SU that deafens our own receiver may be harmless to
the PU. So the learner alone would come back to the same powers, again and again.
"""

import math
from collections import deque
from dataclasses import asdict, dataclass
from typing import Any

from cbs.station.sus.timeline import Powers

MAX_HOLD_OFF_S = 300.0
_CALM_S = 3600.0
"""After this long with no jam, the hold-off starts small again."""
_BLIND_DROP = 0.1
"""-10 dB, for an SU that has had no ACK at any power. It compounds while jams follow each other."""
_DROP = 0.5
_RAISE = 2.0
_PROBES_PER_RAISE = 2
_IDLE_TURNS = 20
_NACKS_TO_LOWER, _PROBES_TO_JUDGE = 3, 5
_HELD_S = 120.0
"""How long the one SU that a jam can be pinned on keeps its ceiling. It doubles on each repeat."""


@dataclass
class _Ceiling:
    ceiling_mw: float | None = None
    proven_mw: float = 0.0
    """The highest power of a probe that was ACKed."""
    convictions: int = 0


class JamGuard:
    """Remembers jams, by SU name."""

    def __init__(self, hold_off_s: float) -> None:
        self.jams = 0
        self.hold_until_s = -math.inf
        self._hold_off_s = hold_off_s
        self._users: dict[str, _Ceiling] = {}
        self._held_until_s: dict[str, float] = {}
        self._repeats = 0
        self._in_a_row = 0
        self._probes = 0
        self._turn = 0
        self._last_raised = ""
        self._nacks: deque[bool] = deque(maxlen=_PROBES_TO_JUDGE)

    def ceiling_mw(self, name: str) -> float:
        """Return the most that an SU may be given."""
        user = self._users.get(name)
        return math.inf if user is None or user.ceiling_mw is None else user.ceiling_mw

    def on_jam(self, power_mw: Powers, now_s: float) -> None:
        """Take a jam under these powers."""
        if now_s > self.hold_until_s + _CALM_S:
            self._repeats = 0
        self.hold_until_s = now_s + min(
            MAX_HOLD_OFF_S, self._hold_off_s * 2 ** min(self._repeats, 30)
        )
        self.jams += 1
        self._repeats += 1
        self._in_a_row += 1
        sent = power_mw
        for name in self._suspects(sent, now_s):
            user = self._users[name]
            blind_mw = sent[name] * _BLIND_DROP ** min(self._in_a_row, 3)
            user.ceiling_mw = min(sent[name] * _DROP, user.proven_mw or blind_mw)
            user.proven_mw = min(user.proven_mw, user.ceiling_mw)

    def _suspects(self, sent: dict[str, float], now_s: float) -> list[str]:
        users = {name: self._users.setdefault(name, _Ceiling()) for name in sent}
        suspects = [name for name in sent if sent[name] > users[name].proven_mw]
        if not suspects or self._in_a_row > 1:
            # Powers that used to work do so no longer: the channel has changed.
            for user in users.values():
                user.proven_mw = 0.0
            return list(sent)
        suspects = [name for name in suspects if users[name].ceiling_mw is not None] or suspects
        if len(suspects) == 1:
            self._blame(suspects[0], now_s)
        return suspects

    def _blame(self, name: str, now_s: float) -> None:
        self._users[name].convictions += 1
        self._hold_ceiling(name, now_s)

    def _hold_ceiling(self, name: str, now_s: float) -> None:
        doublings = min(self._users[name].convictions - 1, 5)
        self._held_until_s[name] = now_s + _HELD_S * 2**doublings

    def on_ack(self, names: list[str], power_mw: Powers, now_s: float) -> None:
        """Take a probe that was ACKed. Ceilings rise one at a time, so that a jam has one suspect."""
        self._in_a_row = 0
        self._nacks.append(False)
        held = []
        for name in names:
            sent_mw = power_mw.get(name, 0.0)
            user = self._users.get(name) or self._users.setdefault(name, _Ceiling())
            user.proven_mw = max(user.proven_mw, sent_mw)
            if user.ceiling_mw is not None and now_s >= self._held_until_s.get(name, -math.inf):
                held.append((name, user, user.ceiling_mw))
        self._probes += 1
        if held and self._probes % _PROBES_PER_RAISE == 0:
            self._turn += 1
            name, user, ceiling_mw = held[self._turn % len(held)]
            # A ceiling rises once it has been tried. One that is not being tried rises slowly too,
            # since the radio's next step, or its minimum, may lie above it.
            if user.proven_mw * _RAISE >= ceiling_mw or self._turn // len(held) % _IDLE_TURNS == 0:
                user.ceiling_mw, self._last_raised = ceiling_mw * _RAISE, name

    def on_nack(self, power_mw: Powers, now_s: float) -> None:
        """Take a probe that was NACKed. A run of them lowers the ceilings that SUs are sending at.

        Far under the limits that the learner thinks possible, it lays such NACKs to the PU itself.
        """
        pairs = power_mw.items()
        pressing = {name: p for name, p in pairs if p * _RAISE >= self.ceiling_mw(name)}
        self._nacks.append(bool(pressing))
        if sum(self._nacks) < _NACKS_TO_LOWER:
            return
        if self._last_raised in pressing:
            pressing = {self._last_raised: pressing[self._last_raised]}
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

    def state(self, now_s: float) -> tuple[dict[str, Any], dict[str, float]]:
        """Return what a restart should keep, as plain data: the ceilings, and the hold-off."""
        calm = now_s > self.hold_until_s + _CALM_S
        hold_off = {"left_s": max(0.0, self.hold_until_s - now_s), "repeats": self._repeats}
        return {name: asdict(user) for name, user in self._users.items()}, {} if calm else hold_off

    def restore(self, ceilings: dict[str, Any], hold_off: dict[str, float], now_s: float) -> None:
        """Take up such a state. Downtime does not count, and held ceilings start again."""
        if hold_off:
            self.hold_until_s, self._repeats = now_s + hold_off["left_s"], int(hold_off["repeats"])
        self._users = {name: _Ceiling(**user) for name, user in ceilings.items()}
        for name, user in self._users.items():
            if user.convictions and user.ceiling_mw is not None:
                self._hold_ceiling(name, now_s)
