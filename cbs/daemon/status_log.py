"""The station's log: what changed, and now and then a summary. Never a line per packet."""

from collections.abc import Callable, Mapping
from typing import Any

import structlog

from cbs.station.records import Kind
from cbs.station.status import Status, SuStatus

_SUMMARY_S = 60.0
_STARTING_S = 0.5
"""Before this, being deaf is no news."""
_AGENT_FAULTS = {"slow": "it confirms late", "unsteady": "its signal keeps breaking off"}
"""The state machine records an agent's other states itself."""

log = structlog.get_logger()


class StatusLogger:
    """Compares each snapshot with the one before, so that a state that flickers floods no log.

    Faults that only the status shows are also given to `record`, for the journal.
    """

    def __init__(self, record: Callable[[Kind, Mapping[str, Any]], None]) -> None:
        self._record = record
        self._agent_faults: dict[str, str] = {}
        self._last: Status | None = None
        self._told: tuple[str, str | None] | None = None
        self._summary_s = 0.0
        self._radio_fault = ""

    def take(self, status: Status) -> bool:
        """Log what is new, and return True if the state is."""
        last, self._last = self._last or status, status
        # An SU that comes and goes with its traffic is no news.
        agents = {su.name: su.agent.replace("idle", "live") for su in last.sus}
        for su in status.sus:
            if su.agent.replace("idle", "live") != agents.get(su.name, "away"):
                _tell_of_agent(su)
            fault = _AGENT_FAULTS.get(su.agent, "")
            if (fault or su.agent == "live") and fault != self._agent_faults.get(su.name, ""):
                self._agent_faults[su.name] = fault
                self._record("fault", {"part": f"the agent of {su.name}", "fault": fault})
        radio, told = status.radio, self._radio_fault
        if radio.fault and radio.fault != self._radio_fault and status.uptime_s > _STARTING_S:
            self._radio_fault = radio.fault
            log.warning("receiver fault", fault=radio.fault)
        elif self._radio_fault and not radio.fault:
            self._radio_fault = ""
            log.info("the receiver is well again")
        if self._radio_fault != told:
            self._record("fault", {"part": "the station's radio", "fault": self._radio_fault})
        if radio.bad_samples and not last.radio.bad_samples:
            log.warning("NaN or infinite samples are taken as gaps", count=radio.bad_samples)
        if status.jams != last.jams:
            log.warning(
                "the SUs probably jammed the PU or the station; backing off", jams=status.jams
            )
        if status.uptime_s - self._summary_s >= _SUMMARY_S:
            self._summary_s = status.uptime_s
            log.info("summary", **summary(status))
        # Such short silences are part of transmitting.
        state = (status.state, status.reason)
        if state == self._told or status.reason in (
            "budget",
            "pacing",
            "quiet_check",
            "pu_idle",
            "sus_idle",
        ):
            return False
        if not status.healthy and status.uptime_s <= _STARTING_S:
            return False
        self._told = state
        say = log.info if status.healthy else log.warning
        say(status.state, **({"reason": status.reason_text} if status.reason else {}))
        return True


def _tell_of_agent(su: SuStatus) -> None:
    if su.agent == "slow":
        log.warning("agent confirms late, so its power seldom changes or it gets none", su=su.name)
    elif su.agent == "unsteady":
        log.warning("agent's signal keeps breaking off; it rests for a while", su=su.name)
    elif su.agent == "fault":
        log.warning("agent has a radio fault", su=su.name, fault=su.fault)
    elif su.agent == "away":
        log.warning("agent is away", su=su.name)
    elif su.agent != "joining":
        log.info(f"agent is {su.agent}", su=su.name)


def summary(status: Status) -> dict[str, int]:
    """Return a run's counts."""
    feedback = status.feedback
    return {
        "acks": feedback.acks,
        "nacks": feedback.nacks,
        "unheard": feedback.unheard,
        "charged": feedback.charged,
        "probes": status.probes,
        "worst_window_nacks": status.budget.worst,
        "window_budget": status.budget.allowed,
        "gaps": status.radio.gaps,
        "bad_samples": status.radio.bad_samples,
    }
