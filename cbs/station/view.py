"""Each SU as the operator sees it."""

import math

from cbs.station.mutes import Mutes
from cbs.station.pu.jams import JamGuard
from cbs.station.state import PersistentState
from cbs.station.status import AgentState, SuStatus
from cbs.station.sus.abilities import full_power_snr_db, max_power_dbm
from cbs.station.sus.fleet import Fleet
from cbs.station.sus.session import Session


def su_statuses(
    fleet: Fleet, state: PersistentState, jams: JamGuard, mutes: Mutes, now_s: float
) -> list[SuStatus]:
    """Return the status of every SU."""
    learner = state.learner
    low_dbm, high_dbm = learner.limit_intervals_dbm()
    columns = (learner.limits_dbm, low_dbm, high_dbm, learner.above_maximum)
    statuses = []
    for name, limit, low, high, above in zip(
        state.names, *(column.tolist() for column in columns), strict=True
    ):
        session = fleet.sessions[name]
        left_s = max(0.0, session.transmits_until_s - now_s)
        most_dbm = max_power_dbm(session)
        snr = session.applied_mw * 10 ** ((full_power_snr_db(session) - most_dbm) / 10)
        statuses.append(
            SuStatus(
                name=name,
                agent=_agent_state(session, mutes, learner.budget.allowed, now_s),
                fault=session.report.fault if session.report else "",
                power_dbm=_dbm(session.applied_mw),
                max_power_dbm=most_dbm,
                ceiling_dbm=_dbm(jams.ceiling_mw(name)),
                silent=left_s == 0 and session.wanted_mw == 0,
                lease_left_s=_finite(left_s),
                limit_dbm=None if above else _finite(limit),
                limit_low_dbm=_finite(low),
                limit_high_dbm=_finite(high),
                above_maximum=above,
                rate_bps_per_hz=math.log2(1 + snr),
            )
        )
    return statuses


def _agent_state(session: Session, mutes: Mutes, allowed: int, now_s: float) -> AgentState:
    if mutes.covers(session.su.name):
        return "muted"
    if not (session.report and session.present(now_s)):
        return "away"
    if session.report.fault:
        return "fault"
    if not session.live:
        return "joining"
    if now_s < session.breaks.rests_until_s:
        return "unsteady"
    return "slow" if session.round_trips.usual_s or session.reserve >= allowed else "live"


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _dbm(power_mw: float) -> float | None:
    return _finite(10 * math.log10(power_mw)) if power_mw > 0 else None
