"""Each SU as the operator sees it."""

import math

from cbs.learner import Learner
from cbs.station.backoff import Backoff
from cbs.station.fleet import Fleet
from cbs.station.mutes import Mutes
from cbs.station.peer import Peer
from cbs.station.status import AgentState, SuStatus


def su_statuses(
    fleet: Fleet, learner: Learner, backoff: Backoff, mutes: Mutes, now_s: float
) -> list[SuStatus]:
    """Return the status of every SU."""
    low_dbm, high_dbm = learner.limit_intervals_dbm()
    columns = (learner.limits_dbm, low_dbm, high_dbm, learner.above_maximum)
    statuses = []
    for peer, limit, low, high, above in zip(
        fleet.peers.values(), *(column.tolist() for column in columns), strict=True
    ):
        left_s = max(0.0, peer.transmits_until_s - now_s)
        snr = peer.applied_mw * 10 ** ((peer.full_power_snr_db - peer.max_power_dbm) / 10)
        statuses.append(
            SuStatus(
                name=peer.su.name,
                agent=_agent_state(peer, mutes, now_s),
                fault=peer.fault,
                power_dbm=_dbm(peer.applied_mw),
                max_power_dbm=peer.max_power_dbm,
                ceiling_dbm=_dbm(backoff.ceiling_mw(peer.su.name)),
                silent=left_s == 0 and peer.wanted_mw == 0,
                lease_left_s=_finite(left_s),
                limit_dbm=None if above else _finite(limit),
                limit_low_dbm=_finite(low),
                limit_high_dbm=_finite(high),
                above_maximum=above,
                rate_bps_per_hz=math.log2(1 + snr),
            )
        )
    return statuses


def _agent_state(peer: Peer, mutes: Mutes, now_s: float) -> AgentState:
    if mutes.covers(peer.su.name):
        return "muted"
    if not peer.present(now_s):
        return "away"
    if peer.fault:
        return "fault"
    if not peer.live:
        return "joining"
    if now_s < peer.rests_until_s:
        return "unsteady"
    return "slow" if peer.slow else "live"


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _dbm(power_mw: float) -> float | None:
    return _finite(10 * math.log10(power_mw)) if power_mw > 0 else None
