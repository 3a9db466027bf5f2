"""The powers that a radio can send. The station plans and the drivers obey by this one rule."""

import math

FINEST_STEP_DB = 1e-6
"""A finer step counts as none."""
_TOLERANCE = 1e-9
"""A power this little below a step or the minimum, as a share of it, counts as on it."""


def round_down_mw(power_mw: float, min_mw: float, max_mw: float, step_db: float) -> float:
    """Return the highest power up to this one on steps counted down from the maximum, or else 0.

    >>> round_down_mw(99.0, 1.0, 100.0, 10.0), round_down_mw(0.9, 1.0, 100.0, 10.0)
    (10.0, 0.0)
    """
    # The Learner's search also compiles this, so it must stay within what Numba can.
    power_mw = min(power_mw, max_mw)
    if step_db >= FINEST_STEP_DB and power_mw > 0:
        below_db = 10 * (math.log10(max_mw) - math.log10(power_mw * (1 + _TOLERANCE)))
        power_mw = max_mw * math.pow(10, -math.ceil(below_db / step_db) * step_db / 10)
    return power_mw if power_mw >= min_mw * (1 - _TOLERANCE) else 0.0
