"""The agent's decisions: no lease, no transmission. It is told the time, and owns no socket."""

import math
from collections.abc import Callable
from typing import NamedTuple

from cbs.control.messages import MAX_POWER_MW, Command, Radio, Report
from hw.errors import RadioError
from hw.transmitter import Transmitter

HEARTBEAT_S = 0.1
_TOKENS_KEPT = 1024


class _Issue(NamedTuple):
    serial: int
    time_s: float


def _describe(error: RadioError) -> str:
    """Return text that a report can carry: not empty, not too long, and valid UTF-8."""
    return str(error).strip()[:300].encode(errors="replace").decode() or "the radio failed"


class AgentMachine:
    """Turns commands into powers on one transmitter, and reports what is on the air."""

    def __init__(
        self,
        name: str,
        max_power_dbm: float,
        transmitter: Transmitter,
        new_token: Callable[[], str],
        calibration: str = "",
    ) -> None:
        self.name = name
        self.link_snr_db: float | None = None
        self.fault = ""
        """For the operator. No decision rests on this text."""
        self.grant = (0.0, -math.inf)
        """The power applied and when it ends; one value, so that other threads can read it."""
        self._max_power_dbm = max_power_dbm
        self._transmitter = transmitter
        self._new_token = new_token
        self._calibration = calibration
        self._session = new_token()
        self._tokens: dict[str, _Issue] = {}
        self._serial = 0
        self._epoch: str | None = None
        self._seq = 0
        self._obeyed_serial = 0
        self._breaks = 0
        self._idle = False
        self._on_air_mw: float | None = None
        """What the radio last said that it sends; None if that is unknown."""
        self._heartbeat_s = HEARTBEAT_S
        self._reported_s = self._now_s = -math.inf
        self._silence()

    def next_deadline_s(self) -> float:
        """Return when `tick` next has something to do."""
        power_mw, until_s = self.grant
        return min(self._reported_s + self._heartbeat_s, until_s if power_mw else math.inf)

    def tick(self, now_s: float) -> Report | None:
        """Let time pass, and return a report if one is due."""
        self._advance(now_s)
        if now_s < self._reported_s + self._heartbeat_s:
            return None
        if self._on_air_mw != self.grant[0]:
            self._silence()
        return self._report(now_s)

    def on_command(self, command: Command, now_s: float) -> Report | None:
        """Obey a command and return its confirmation, or ignore one that is late or not ours."""
        self._advance(now_s)
        issue = self._tokens.get(command.token)
        if command.su != self.name:
            return None
        if command.epoch == self._epoch:
            if command.seq <= self._seq:
                return None
        # Sequence numbers say nothing across stations; the later one has seen the later token.
        elif issue is None or issue.serial <= self._obeyed_serial:
            return None
        until_s = issue.time_s + command.lease_s if issue else -math.inf
        if command.power_mw > 0 and until_s <= now_s:
            return None
        self._epoch, self._seq = command.epoch, command.seq
        self._obeyed_serial = max(self._obeyed_serial, issue.serial if issue else 0)
        self._heartbeat_s = min(HEARTBEAT_S, command.lease_s / 8)
        if command.power_mw > 0 and not self._idle:
            self._apply(min(command.power_mw, 10 ** (self._max_power_dbm / 10)), until_s, now_s)
        else:
            self._silence()
        return self._report(now_s)

    def set_idle(self, idle: bool, now_s: float) -> Report | None:
        """Take whether the SU has nothing to send, and return a report if that is news."""
        self._advance(now_s)
        if idle == self._idle:
            return None
        self._idle = idle
        if idle:
            # This counts as a break, so the station sees the pause even if these reports are lost.
            self._break_off()
        else:
            # A power chosen before the station heard of the waking may be another SU's by now.
            self._tokens.clear()
        return self._report(now_s)

    def leave(self, now_s: float) -> Report:
        """Fall silent for good, and return the last report."""
        self._silence()
        report = self._report(now_s, leaving=True)
        self._tokens.clear()
        return report

    def _advance(self, now_s: float) -> None:
        """End the lease if it is over."""
        if now_s < self._now_s:
            # The clock stepped back, so the tokens' ages are unknown.
            self._tokens.clear()
            self._break_off()
        elif self.grant[0] > 0 and now_s >= self.grant[1]:
            self._break_off()
        self._now_s = now_s

    def _break_off(self) -> None:
        """Fall silent with no command to do so, and make a report due."""
        self._breaks += self.grant[0] > 0
        self._reported_s = -math.inf
        self._silence()

    def _apply(self, power_mw: float, until_s: float, now_s: float) -> None:
        try:
            applied_mw = float(self._transmitter.apply(power_mw, until_s - now_s))
            if not 0 <= applied_mw <= power_mw * (1 + 1e-6):
                raise RadioError(f"the radio applied {applied_mw} mW when asked for {power_mw} mW")
        except RadioError as error:
            self._breaks += 1
            self._silence()
            # Even if the silence worked, the station must hear that the power was unknown.
            self._on_air_mw, self.fault = self._on_air_mw or None, _describe(error)
        else:
            self.grant, self._on_air_mw, self.fault = (applied_mw, until_s), applied_mw, ""

    def _silence(self) -> None:
        self.grant, self._on_air_mw = (0.0, -math.inf), None
        try:
            left_mw = float(self._transmitter.apply(0.0, 0.0))
        except RadioError as error:
            self.fault = _describe(error)
        else:
            self._on_air_mw = min(left_mw, MAX_POWER_MW) if left_mw >= 0 else None
            self.fault = "" if left_mw == 0 else f"the radio kept {left_mw} mW when told to stop"

    def _report(self, now_s: float, leaving: bool = False) -> Report:
        self._serial += 1
        self._reported_s = now_s
        token = self._new_token()
        self._tokens[token] = _Issue(self._serial, now_s)
        if len(self._tokens) > _TOKENS_KEPT:
            del self._tokens[next(iter(self._tokens))]
        able = self._transmitter.capabilities
        radio_max_dbm = math.inf if able.max_power_dbm is None else able.max_power_dbm
        return Report(
            version=1,
            type="report",
            su=self.name,
            session=self._session,
            serial=self._serial,
            token=token,
            radio=Radio(
                max_power_dbm=min(self._max_power_dbm, radio_max_dbm),
                dead_man=able.dead_man,
                min_power_dbm=able.min_power_dbm,
                power_step_db=able.power_step_db,
                calibration=self._calibration,
            ),
            power_mw=self._on_air_mw,
            epoch=self._epoch,
            seq=self._seq,
            breaks=self._breaks + self._transmitter.interruptions,
            link_snr_db=self.link_snr_db,
            fault=self.fault,
            leaving=leaving,
            idle=self._idle and self._on_air_mw == 0,
        )
