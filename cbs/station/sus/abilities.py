"""What an SU's radio and link can do, from the station's file and its agent's last report."""

import math

from cbs.station.sus.session import Session


def max_power_dbm(session: Session) -> float:
    """Return the lower of the station's maximum for it and its own."""
    own_dbm = session.report.radio.max_power_dbm if session.report else math.inf
    return min(session.su.max_power_dbm, own_dbm)


def full_power_snr_db(session: Session) -> float:
    """Return the SNR of its own link at `max_power_dbm`."""
    su, report = session.su, session.report
    if report and report.link_snr_db is not None:
        return report.link_snr_db + max_power_dbm(session) - report.radio.max_power_dbm
    return su.link_snr_db + max_power_dbm(session) - su.max_power_dbm


def learner_values(session: Session) -> dict[str, float | None]:
    """Return the values for `Learner.update_user`."""
    radio = session.report.radio if session.report else None
    most_dbm, least_dbm = max_power_dbm(session), radio.min_power_dbm if radio else None
    snr_db = min(max(full_power_snr_db(session), -50.0), 150.0)
    return {
        "max_power_dbm": most_dbm,
        # Rounded, so that a figure that jitters does not fill the journal.
        "link_snr_db": round(4 * snr_db) / 4,
        "weight": session.su.weight,
        # A radio that cannot go as low as its maximum here will report that it applied 0.
        "min_power_dbm": None if least_dbm is None else min(least_dbm, most_dbm),
        "power_step_db": radio.power_step_db if radio else 0.0,
    }
