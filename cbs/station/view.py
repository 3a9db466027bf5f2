"""A transmitting station as the operator sees it."""

import math
from collections.abc import Sequence

import numpy as np

from cbs.station.mutes import Mutes
from cbs.station.pu.receiver import ProtectedReceiver
from cbs.station.reasons import foremost
from cbs.station.state import PersistentState
from cbs.station.status import AgentState, Status, SuStatus
from cbs.station.sus.abilities import full_power_snr_db, max_power_dbm
from cbs.station.sus.fleet import Fleet
from cbs.station.sus.session import Session


def describe_receivers(
    status: Status, receivers: Sequence[ProtectedReceiver], state: PersistentState
) -> None:
    """Fill in each receiver's budget and limits, and choose the tightest."""
    limits_dbm = np.where(state.learner.above_maximum, np.inf, state.learner.limits_dbm).tolist()
    for shown, receiver in zip(status.receivers, receivers, strict=True):
        shown.budget.spent, shown.budget.worst = receiver.budget.spent, receiver.account.worst
        shown.throughput = receiver.account.status()
        shown.jams = receiver.jam_count
        shown.limits_dbm = [_finite(limit_dbm) for limit_dbm in limits_dbm[receiver.index]]
        reason = foremost(receiver.reasons())
        shown.reason = reason and reason.value
        if receiver.checks.away:
            shown.activity = "away"
    tightest = max(
        status.receivers,
        key=lambda shown: (
            shown.budget.worst > shown.budget.allowed,
            shown.activity != "away",
            shown.budget.spent / shown.budget.allowed,
        ),
    )
    status.tightest, status.budget = tightest.name, tightest.budget
    status.jams = sum(shown.jams for shown in status.receivers)


def su_statuses(
    fleet: Fleet,
    receivers: Sequence[ProtectedReceiver],
    state: PersistentState,
    mutes: Mutes,
    now_s: float,
) -> list[SuStatus]:
    """Return the status of every SU, with its limit at the receiver that binds it."""
    learner = state.learner
    binding = learner.binding_receivers([each.index for each in receivers if each.checks.away])
    tables = (learner.limits_dbm, *learner.limit_intervals_dbm(), learner.above_maximum)
    columns = (table[binding, np.arange(len(binding))].tolist() for table in tables)
    statuses = []
    for name, index, limit, low, high, above in zip(state.names, binding, *columns, strict=True):
        session = fleet.sessions[name]
        left_s = max(0.0, session.transmits_until_s - now_s)
        most_dbm = max_power_dbm(session)
        snr = session.applied_mw * 10 ** ((full_power_snr_db(session) - most_dbm) / 10)
        statuses.append(
            SuStatus(
                name=name,
                agent=_agent_state(session, mutes, now_s),
                fault=session.report.fault if session.report else "",
                power_dbm=_dbm(session.applied_mw),
                max_power_dbm=most_dbm,
                ceiling_dbm=_dbm(min(receiver.jams.ceiling_mw(name) for receiver in receivers)),
                silent=left_s == 0 and session.wanted_mw == 0,
                lease_left_s=_finite(left_s),
                bound_by=state.receivers[index].name,
                limit_dbm=None if above else _finite(limit),
                limit_low_dbm=_finite(low),
                limit_high_dbm=_finite(high),
                above_maximum=above,
                rate_bps_per_hz=math.log2(1 + snr),
            )
        )
    return statuses


def _agent_state(session: Session, mutes: Mutes, now_s: float) -> AgentState:
    if mutes.covers(session.su.name):
        return "muted"
    if not (session.report and session.present(now_s)):
        return "away"
    if session.report.fault:
        return "fault"
    if not session.live:
        return "joining"
    if session.idle:
        return "idle"
    if now_s < session.breaks.rests_until_s:
        return "unsteady"
    return "slow" if session.round_trips.usual_s or session.too_slow else "live"


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _dbm(power_mw: float) -> float | None:
    return _finite(10 * math.log10(power_mw)) if power_mw > 0 else None
