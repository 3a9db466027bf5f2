"""The paper's experiment, and the results that it reports in its section VI."""

import math
from typing import Any, NamedTuple

from cbs.sim.summary import Outcome

RUNS = 100
METHODS = ("mcmc", "ep", "mve", "bisect")
OPEN_KEYS = ("methods", "runs", "seed", "samples")
"""The settings that a user may change."""

_THRESHOLD_DBM = -97.0
_RING_M = (500, 3000)
_CASES = ((5, 0.5), (5, 0.7), (5, 0.9), (10, 0.7))


class Reported(NamedTuple):
    """What the paper's text gives for one curve; None where it gives nothing."""

    probes_to_1pct: int | None
    final_error: float | None
    delivered: float


REPORTED = {
    (5, 0.5, "mcmc"): Reported(51, None, 0.50),
    (5, 0.5, "ep"): Reported(72, None, 0.49),
    (5, 0.5, "mve"): Reported(None, 0.20, 0.56),
    (5, 0.7, "mcmc"): Reported(65, None, 0.72),
    (5, 0.7, "ep"): Reported(88, None, 0.68),
    (5, 0.7, "mve"): Reported(None, None, 0.63),
    (5, 0.9, "mcmc"): Reported(None, 0.017, 0.91),
    (5, 0.9, "ep"): Reported(None, 0.06, 0.87),
    (5, 0.9, "mve"): Reported(None, None, 0.80),
    (10, 0.7, "mcmc"): Reported(186, None, 0.70),
    (10, 0.7, "ep"): Reported(None, 0.025, 0.67),
    (10, 0.7, "mve"): Reported(None, None, 0.78),
}


def settings() -> list[dict[str, Any]]:
    """Return the settings behind each of the paper's four figures."""
    ring_dbm = [_THRESHOLD_DBM + 40 * math.log10(distance_m) for distance_m in _RING_M]
    return [
        {
            "methods": METHODS,
            "runs": RUNS,
            "users": users,
            "protection": protection,
            "horizon": 20 * users,
            "steps": 20 * users,
            "feedback": "exact",
            "topology": "ring",
            "true_range_dbm": ring_dbm,
            "limit_range_dbm": ring_dbm,
            "max_power_dbm": 90.0,  # The paper has no maximum, and no probe comes near this one.
        }
        for users, protection in _CASES
    ]


def reported(outcome: Outcome) -> Reported | None:
    """Return the paper's own figures for an outcome of its experiment."""
    return REPORTED.get((outcome.case.users, outcome.case.protection, outcome.method))
