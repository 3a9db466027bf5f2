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
        self._lapses = 0
        self._stuck_mw: float | None = None
        self._heartbeat_s = HEARTBEAT_S
        self._reported_s = self._now_s = -math.inf
        self._silence()

    def next_deadline_s(self) -> float:
        """Return when `tick` next has something to do."""
        power_mw, until_s = self.grant
        return min(self._reported_s + self._heartbeat_s, until_s if power_mw else math.inf)

    def tick(self, now_s: float) -> Report | None:
        """Let time pass, and return a report if one is due."""
        lapsed = self._advance(now_s)
        if not lapsed and now_s < self._reported_s + self._heartbeat_s:
            return None
        if self.fault:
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
        if command.power_mw > 0:
            self._apply(min(command.power_mw, 10 ** (self._max_power_dbm / 10)), until_s, now_s)
        else:
            self._silence()
        return self._report(now_s)

    def leave(self, now_s: float) -> Report:
        """Fall silent for good, and return the last report."""
        self._silence()
        report = self._report(now_s, leaving=True)
        self._tokens.clear()
        return report

    def _advance(self, now_s: float) -> bool:
        """End the lease if it is over, and say whether that happened."""
        stepped_back = now_s < self._now_s
        self._now_s = now_s
        if stepped_back:
            # The tokens' ages are unknown now.
            self._tokens.clear()
            self._reported_s = -math.inf
        power_mw, until_s = self.grant
        if power_mw == 0 or (now_s < until_s and not stepped_back):
            return False
        self._lapses += 1
        self._silence()
        return True

    def _apply(self, power_mw: float, until_s: float, now_s: float) -> None:
        try:
            applied_mw = float(self._transmitter.apply(power_mw, until_s - now_s))
            if not 0 <= applied_mw <= power_mw * (1 + 1e-6):
                raise RadioError(f"the radio applied {applied_mw} mW when asked for {power_mw} mW")
        except RadioError as error:
            self._lapses += 1
            self._silence()
            self.fault = str(error)
        else:
            self.grant, self.fault = (applied_mw, until_s), ""

    def _silence(self) -> None:
        self.grant, self._stuck_mw = (0.0, -math.inf), None
        try:
            left_mw = self._transmitter.apply(0.0, 0.0)
        except RadioError as error:
            self.fault = str(error) or "the radio failed"
        else:
            self.fault = "" if left_mw == 0 else f"the radio kept {left_mw} mW when told to stop"
            self._stuck_mw = float(left_mw) if 0 < left_mw <= MAX_POWER_MW else None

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
            power_mw=self._stuck_mw if self.fault else self.grant[0],
            epoch=self._epoch,
            seq=self._seq,
            breaks=self._lapses + self._transmitter.interruptions,
            link_snr_db=self.link_snr_db,
            fault=self.fault[:300],
            leaving=leaving,
        )
