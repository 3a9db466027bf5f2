"""What the station knows of one agent: what it was told, and until when it may be transmitting."""

import math
from collections import deque

from cbs.config.bounds import SafetyBounds
from cbs.config.station import SuSettings
from cbs.control.messages import Command, ProtocolError, Radio, Report

_CLOCK_MARGIN = 1.001
"""An agent's clock may run slow, so that its lease lasts a little longer on ours."""
_SENT_KEPT = 64
_DELAYS_KEPT = 15
_STRIKES = 3
_PROBES_TO_ATONE = 2
_LONGEST_REST_S = 60.0


class Peer:
    """One SU. It is *live*, and may be given power, from a confirmed silence until a fault."""

    def __init__(
        self, su: SuSettings, rules: SafetyBounds, epoch: str, foreign_until_s: float
    ) -> None:
        self.su = su
        self.live = False
        self.retired = False
        """Taken out of the configuration, and kept only until it is known to be silent."""
        self.radio: Radio | None = None
        self.link_snr_db: float | None = None
        self.fault = ""
        self.wanted_mw = 0.0
        self.applied_mw = 0.0
        self.confirmed = False
        """It has reported on the present `wanted_mw`."""
        self.vouched_s = -math.inf
        """Its signal has had no break, other than those reported, up to this time."""
        self.heard_s = -math.inf
        self._rules = rules
        self._epoch = epoch
        self._session: str | None = None
        self._serial = -1
        self._breaks = 0
        self._token = ""
        self._token_s = -math.inf
        self._seq = 0
        self.answered_seq = 0
        self._change_seq = 1
        self._waiting_since_s = math.inf
        self._sent_s: dict[int, float] = {}
        self._last_sent_s = -math.inf
        self._lease_end_s = -math.inf
        self._foreign_until_s = foreign_until_s
        """The end of leases that this agent cannot give up: an earlier station's or process's."""
        self._proven_silent = False
        self._stuck = False
        """It said that its radio is on when it should be off, so its timer is not believed."""
        self.rests_until_s = -math.inf
        self.probes_since_break = 0
        self._strikes = 0
        self._late: deque[bool] = deque(maxlen=_DELAYS_KEPT)

    @property
    def slow(self) -> bool:
        """It usually confirms later than the reserve allows for."""
        return 2 * sum(self._late) > _DELAYS_KEPT

    @property
    def unbounded(self) -> bool:
        """It has no dead-man timer that works, and has not confirmed silence."""
        timed = self.su.dead_man and not self._stuck
        return not (timed or self._proven_silent or self.retired)

    @property
    def transmits_until_s(self) -> float:
        """The latest time at which it may be on the air."""
        return math.inf if self.unbounded else max(self._lease_end_s, self._foreign_until_s)

    @property
    def max_power_dbm(self) -> float:
        """The lower of the station's maximum for it and its own."""
        return min(self.su.max_power_dbm, self.radio.max_power_dbm if self.radio else math.inf)

    @property
    def full_power_snr_db(self) -> float:
        """The SNR of its own link at `max_power_dbm`."""
        if self.radio and self.link_snr_db is not None:
            return self.link_snr_db + self.max_power_dbm - self.radio.max_power_dbm
        return self.su.link_snr_db + self.max_power_dbm - self.su.max_power_dbm

    def description(self) -> dict[str, float | None]:
        """Return the values for `Learner.update_user`."""
        least_dbm = self.radio.min_power_dbm if self.radio else None
        snr_db = min(max(self.full_power_snr_db, -50.0), 150.0)
        return {
            "max_power_dbm": self.max_power_dbm,
            # Rounded, so that a figure that jitters does not fill the journal.
            "link_snr_db": round(4 * snr_db) / 4,
            "weight": self.su.weight,
            # A radio that cannot go as low as its maximum here will report that it applied 0.
            "min_power_dbm": None if least_dbm is None else min(least_dbm, self.max_power_dbm),
            "power_step_db": self.radio.power_step_db if self.radio else 0.0,
        }

    def present(self, now_s: float) -> bool:
        """Has it spoken lately?"""
        return now_s - self.heard_s <= self._rules.lease_s / 2

    def overdue(self, now_s: float) -> bool:
        """Has it stopped answering?"""
        return not self.present(now_s) or now_s - self._waiting_since_s > self._rules.lease_s / 2

    def is_news(self, report: Report, now_s: float) -> bool:
        """Say whether a report is newer than the last. Raises ProtocolError if it is unwelcome."""
        if self.su.dead_man and not report.radio.dead_man:
            raise ProtocolError(
                f"the radio of {report.su} has no dead-man timer; declare that with dead_man = "
                "false in its [[su]] table on the station"
            )
        if report.session == self._session:
            return report.serial > self._serial
        if self.present(now_s):
            raise ProtocolError(f"another agent is connected as {report.su}")
        return True

    def on_report(self, report: Report, now_s: float) -> bool:
        """Take news, and return True if the power on the air may not have been what we thought."""
        was_on = self.transmits_until_s > now_s or self.applied_mw > 0
        if report.session != self._session:
            self._foreign_until_s = max(self._foreign_until_s, self._lease_end_s)
            self._session, self._breaks = report.session, report.breaks
            self._late.clear()
            self.rests_until_s = -math.inf
            self.drop()
        self._serial, self._token = report.serial, report.token
        self.heard_s = self._token_s = now_s
        self.radio, self.link_snr_db, self.fault = report.radio, report.link_snr_db, report.fault
        broken = report.breaks != self._breaks
        self._breaks = report.breaks
        ours = report.epoch == self._epoch
        if report.power_mw is None or report.leaving or (self.live and not ours):
            self.drop()
            if report.leaving:
                self._on_leaving(report, now_s)
            return was_on
        told_to_stop = ours and self.wanted_mw == 0 and report.seq >= self._change_seq
        if told_to_stop and report.power_mw > 0:
            news, self._stuck, self._proven_silent = not self._stuck, True, False
            self.drop()
            return news
        changed = self.confirmed and report.power_mw != self.applied_mw
        if changed or (broken and self.wanted_mw > 0):
            # Only a new command puts its power back on the air.
            self._expect_confirmation(now_s)
            return True
        if ours and report.seq in self._sent_s:
            self._on_answer(report.seq, report.power_mw, now_s)
        return broken and was_on

    def _on_answer(self, seq: int, power_mw: float, now_s: float) -> None:
        sent_s = self._sent_s[seq]
        if seq > self.answered_seq:
            self.answered_seq = seq
            self._late.append(now_s - sent_s > self._rules.command_latency_s)
        # The report was made after that command was sent, so the agent was alive then.
        self.vouched_s = max(self.vouched_s, sent_s)
        if self.confirmed or seq < self._change_seq or power_mw > self.wanted_mw * (1 + 1e-6):
            return
        if sent_s < self._foreign_until_s:
            return
        self.live = self.confirmed = True
        self.applied_mw, self._waiting_since_s = power_mw, math.inf
        if self.wanted_mw == 0:
            self._on_silence(now_s)

    def _on_leaving(self, report: Report, now_s: float) -> None:
        self.heard_s = -math.inf
        if report.power_mw == 0 and now_s >= self._foreign_until_s:
            self._on_silence(now_s)

    def _on_silence(self, now_s: float) -> None:
        # A radio with no dead-man timer may have been on until now, long after its lease.
        self._lease_end_s = now_s if self.unbounded else min(self._lease_end_s, now_s)
        self._proven_silent, self._stuck = True, False

    def strike(self, now_s: float) -> None:
        """Take a break in its signal. Each voids a probe for all, so a run of them earns a rest."""
        atoned = self.probes_since_break >= _PROBES_TO_ATONE
        self._strikes, self.probes_since_break = 1 if atoned else self._strikes + 1, 0
        if self._strikes >= _STRIKES:
            doublings = min(self._strikes - _STRIKES + 1, 20)
            self.rests_until_s = now_s + min(_LONGEST_REST_S, self._rules.lease_s * 2**doublings)

    def reconfigure(self, su: SuSettings | None, now_s: float) -> None:
        """Take its new settings, or retire it if it has none."""
        if self.unbounded:
            self._lease_end_s = max(self._lease_end_s, now_s)
        self.su, self.retired = su or self.su, su is None

    def _expect_confirmation(self, now_s: float) -> None:
        self.confirmed = False
        self._change_seq = self._seq + 1
        self._waiting_since_s = min(self._waiting_since_s, now_s)
        self._last_sent_s = -math.inf

    def drop(self) -> None:
        """Stop trusting it. It counts as transmitting until its lease ends or it confirms silence."""
        if self.live:
            self._change_seq = self._seq + 1
        self.live = self.confirmed = False
        self.wanted_mw = self.applied_mw = 0.0
        self._waiting_since_s = math.inf

    def distrust_clock(self, now_s: float, since_s: float) -> None:
        """After a leap of our clock, count a lease that was running before it as just begun."""
        if self.transmits_until_s > since_s:
            self._lease_end_s = now_s + self._rules.lease_s * _CLOCK_MARGIN
        if self._foreign_until_s > since_s:
            self._foreign_until_s += now_s - since_s

    def want(self, power_mw: float, now_s: float) -> bool:
        """Set a live peer's power, and return True if that needs a command."""
        if not self.live or power_mw == self.wanted_mw:
            return False
        self.wanted_mw = power_mw
        self._expect_confirmation(now_s)
        return True

    def needs_command(self, now_s: float) -> bool:
        """Is it time to renew its lease, to repeat a command, or to time it again?"""
        if not self.confirmed:
            return self.present(now_s) and now_s - self._last_sent_s >= self._rules.lease_s / 16
        due = now_s - self._last_sent_s >= self._rules.lease_s / 5
        return due and (self.wanted_mw > 0 or self.slow)

    def command(self, now_s: float) -> Command:
        """Return the command for `wanted_mw`, and count its lease as granted."""
        self._seq += 1
        self._sent_s[self._seq] = self._last_sent_s = now_s
        self._sent_s.pop(self._seq - _SENT_KEPT, None)
        if self.wanted_mw > 0:
            # The token was issued before we received it, so the lease ends no later than this.
            end_s = self._token_s + self._rules.lease_s * _CLOCK_MARGIN
            self._lease_end_s = max(self._lease_end_s, end_s)
            self._proven_silent = False
        return Command(
            version=1,
            type="command",
            su=self.su.name,
            epoch=self._epoch,
            seq=self._seq,
            token=self._token,
            power_mw=self.wanted_mw,
            lease_s=self._rules.lease_s,
        )
