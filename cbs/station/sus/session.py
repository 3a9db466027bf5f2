"""The station's session with one SU's agent: what it was told, and what it has confirmed."""

import math

from cbs.config.bounds import SafetyBounds
from cbs.config.station import SuSettings
from cbs.control.messages import Command, ProtocolError, Report
from cbs.station.records import AgentCondition
from cbs.station.sus.breaks import Breaks
from cbs.station.sus.lease import Lease
from cbs.station.sus.round_trips import RoundTrips
from cbs.station.sus.states import State, Trigger, following

_TIMING_S = 0.08
"""Just under an agent's heartbeat, so that each of its reports is followed by a command."""


class Session:
    """One SU, for as long as it is configured. `cbs.station.sus.states` has its states."""

    def __init__(
        self, su: SuSettings, bounds: SafetyBounds, epoch: str, inherited_until_s: float
    ) -> None:
        self.su = su
        self.retired = False
        """Taken out of the configuration, and kept only until it is known to be silent."""
        self.state = State.JOINING
        self.report: Report | None = None
        """The latest."""
        self.wanted_mw = 0.0
        self.changed_s = -math.inf
        """When `wanted_mw` was last set."""
        self.applied_mw = 0.0
        self.lease = Lease(bounds.lease_s, inherited_until_s)
        self.round_trips = RoundTrips(bounds.command_latency_s)
        self.breaks = Breaks(bounds.lease_s)
        self._bounds = bounds
        self._epoch = epoch
        self._heard_s = -math.inf
        self._change_seq = 1
        """The first command whose answer confirms `wanted_mw`."""
        self._waiting_since_s = math.inf

    # What is known.

    @property
    def live(self) -> bool:
        """It may be given power."""
        return self.state is State.STEADY or self.state is State.CHANGING

    @property
    def idle(self) -> bool:
        """It has said that it has nothing to send."""
        return self.report is not None and self.report.idle

    @property
    def unbounded(self) -> bool:
        """It has no dead-man timer that works, and has not confirmed silence."""
        trusted = self.su.dead_man or self.lease.proven_silent
        return not self.retired and (self.state is State.STUCK or not trusted)

    @property
    def transmits_until_s(self) -> float:
        """The latest time at which it may be on the air."""
        return math.inf if self.unbounded else self.lease.until_s

    @property
    def reserve(self) -> int:
        """The packets that may still be hit between a NACK and this SU's silence."""
        return self._bounds.reserve_with(self.round_trips.tail_s)

    @property
    def too_slow(self) -> bool:
        """Its reserve would leave the others too little of the budget."""
        return self.reserve > self._bounds.largest_reserve

    def ready(self, now_s: float) -> bool:
        """May it be given power, whenever it has something to send?"""
        resting = now_s < self.breaks.rests_until_s
        return self.live and not (self.retired or resting or self.too_slow)

    @property
    def condition(self) -> tuple[AgentCondition, str]:
        """How it stands for the journal, and its radio's fault."""
        fault = self.report.fault if self.report else ""
        if self.state is State.STUCK:
            return "stuck", fault
        return "live" if self.live else "fault" if fault else "away", fault

    def present(self, now_s: float) -> bool:
        """Has it spoken lately?"""
        return now_s - self._heard_s <= self._bounds.lease_s / 2

    def overdue(self, now_s: float) -> bool:
        """Has it stopped answering?"""
        return now_s - min(self._heard_s, self._waiting_since_s) > self._bounds.lease_s / 2

    # Reports.

    def is_news(self, report: Report, now_s: float) -> bool:
        """Say whether a report is newer than the last. Raises ProtocolError if it is unwelcome."""
        if self.su.dead_man and not report.radio.dead_man:
            raise ProtocolError(
                f"the radio of {report.su} has no dead-man timer; declare that with dead_man = "
                "false in its [[su]] table on the station"
            )
        if self.report and report.session == self.report.session:
            return report.serial > self.report.serial
        if self.present(now_s):
            raise ProtocolError(f"another agent is connected as {report.su}")
        return True

    def on_report(self, report: Report, now_s: float) -> bool:
        """Take news, and return True if the power on the air may not have been what we thought."""
        was_on = self.transmits_until_s > now_s or self.applied_mw > 0
        last, self.report, self._heard_s = self.report, report, now_s
        if last is None or report.session != last.session:
            last = report
            self._on_new_process()
        ours = report.epoch == self._epoch
        if report.power_mw and self._has_no_right_to(report, report.power_mw, now_s):
            was_stuck = self.state is State.STUCK
            self.drop(Trigger.STILL_ON)
            self._on_leaving(report, now_s)
            return not was_stuck
        if report.power_mw is None or report.leaving or (self.live and not ours):
            self.drop()
            self._on_leaving(report, now_s)
            return was_on
        if report.idle and self.wanted_mw > 0:
            # It stopped at some time since its last report, and keeps its lease until told.
            return self.want(0.0, now_s)
        broken = report.breaks != last.breaks
        changed = self.state is State.STEADY and report.power_mw != self.applied_mw
        if changed or (broken and self.wanted_mw > 0):
            # Only a new command puts its power back on the air.
            self._expect_confirmation(now_s)
            return True
        if ours:
            self._on_answer(report.seq, report.power_mw, now_s)
        return broken and was_on

    def _has_no_right_to(self, report: Report, power_mw: float, now_s: float) -> bool:
        """Has it left, obeyed a command of less than this power, or outlived every lease?"""
        obeyed = report.epoch == self._epoch and report.seq >= self._change_seq
        too_loud = obeyed and power_mw > self.wanted_mw * (1 + 1e-6)
        return report.leaving or too_loud or now_s > self.lease.until_s

    def _on_new_process(self) -> None:
        self.lease.hand_over()
        self.round_trips.forget_delays()
        self.breaks.rests_until_s = -math.inf
        self.drop()

    def _on_answer(self, seq: int, power_mw: float, now_s: float) -> None:
        sent_s = self.round_trips.on_answer(seq, now_s, timed=self.live)
        if sent_s is None or self.state is State.STEADY or seq < self._change_seq:
            return
        if sent_s < self.lease.inherited_until_s:
            return
        if self.wanted_mw == 0:
            self._on_silence(now_s)
        self.state = following(self.state, Trigger.CONFIRMED)
        self.applied_mw, self._waiting_since_s = power_mw, math.inf

    def _on_leaving(self, report: Report, now_s: float) -> None:
        if not report.leaving:
            return
        self._heard_s = -math.inf
        if report.power_mw == 0 and now_s >= self.lease.inherited_until_s:
            self._on_silence(now_s)
            self.state = following(self.state, Trigger.LEFT_SILENT)

    def _on_silence(self, now_s: float) -> None:
        self._close_unbounded(now_s)
        self.lease.give_up(now_s)

    def _close_unbounded(self, now_s: float) -> None:
        # A radio with no dead-man timer may have been on until now, long after its lease.
        if self.unbounded:
            self.lease.extend_to(now_s)

    # Commands.

    def want(self, power_mw: float, now_s: float) -> bool:
        """Set a live SU's power, and return True if that needs a command."""
        if not self.live or power_mw == self.wanted_mw:
            return False
        self.wanted_mw, self.changed_s = power_mw, now_s
        self._expect_confirmation(now_s)
        return True

    def _expect_confirmation(self, now_s: float) -> None:
        self.state = following(self.state, Trigger.COMMANDED)
        self._change_seq = self.round_trips.seq + 1
        self._waiting_since_s = min(self._waiting_since_s, now_s)
        self.round_trips.last_sent_s = -math.inf

    def needs_command(self, now_s: float) -> bool:
        """Is it time to renew its lease, to repeat a command, or to time it again?"""
        since_s = now_s - self.round_trips.last_sent_s
        if self.state is not State.STEADY:
            return self.present(now_s) and since_s >= self._bounds.lease_s / 16
        renewal_s = self._bounds.lease_s / 5
        if self.wanted_mw > 0:
            return since_s >= renewal_s
        return self.round_trips.needs_timing and since_s >= min(renewal_s, _TIMING_S)

    def silence_is_overdue(self, now_s: float) -> bool:
        """Is a command of silence unconfirmed for so long that it may have been lost?"""
        since_s = now_s - self.round_trips.last_sent_s
        stopping = self.state is State.CHANGING and self.wanted_mw == 0
        return stopping and since_s >= self._bounds.command_latency_s

    def command(self, now_s: float) -> Command:
        """Return the command for `wanted_mw`, and count its lease as granted."""
        assert self.report, "a command echoes a report's token"
        if self.wanted_mw > 0:
            self.lease.grant(self._heard_s)
        return Command(
            version=1,
            type="command",
            su=self.su.name,
            epoch=self._epoch,
            seq=self.round_trips.on_send(now_s),
            token=self.report.token,
            power_mw=self.wanted_mw,
            lease_s=self._bounds.lease_s,
        )

    def drop(self, trigger: Trigger = Trigger.LOST) -> None:
        """Stop trusting it. It counts as transmitting until its lease ends or it confirms silence."""
        if self.live:
            self._change_seq = self.round_trips.seq + 1
        self.state = following(self.state, trigger)
        self.wanted_mw = self.applied_mw = 0.0
        self._waiting_since_s = math.inf

    def reconfigure(self, su: SuSettings | None, now_s: float) -> None:
        """Take its new settings, or retire it if it has none."""
        self._close_unbounded(now_s)
        self.su, self.retired = su or self.su, su is None
