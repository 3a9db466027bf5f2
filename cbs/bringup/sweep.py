"""The order of a calibration's readings. It never aims above the agent's maximum.

Each reading predicts the next, and the samples are scaled to stay under the maximum. A radio whose
power jumps by more than is predicted can still pass it.
"""

from collections.abc import Callable, Iterator

from hw.soapy.power_table import Level, Point

SCOUT_DB = 20.0
"""The first signal is this far down: nothing is known yet, and the gain may work backwards."""
MARGIN_DB = 3.0
"""Allows for a gain that rises faster than it says, as when an amplifier switches in."""

Meter = Callable[[Level], tuple[float | None, float]]
"""Sends a level. Returns its power in dBm, or None if too weak to read, and the gain read back."""


def gain_steps(low_db: float, high_db: float, step_db: float) -> list[float]:
    """Return the gains to measure, with both ends of the range.

    >>> gain_steps(0, 10, 4)
    [0, 4, 8, 10]
    """
    inner = (round(low_db + n * step_db, 6) for n in range(int((high_db - low_db) / step_db) + 1))
    return [*(gain_db for gain_db in inner if gain_db < high_db - 1e-6), high_db]


def sweep(gains_db: list[float], max_power_dbm: float, meter: Meter) -> Iterator[Point]:
    """Measure rising gains, until the power has passed the maximum.

    A gain that would come near the maximum is measured with its samples scaled down, and the
    reading is scaled up again.
    """

    def measure(gain_db: float, attenuation_db: float) -> Point | None:
        reading_dbm, read_back_db = meter(
            Level(Point(gain_db=gain_db, power_dbm=0), attenuation_db)
        )
        if reading_dbm is None:
            return None
        return Point(
            gain_db=gain_db,
            power_dbm=round(reading_dbm + attenuation_db, 3),
            read_back_db=None if abs(read_back_db - gain_db) < 0.01 else read_back_db,
        )

    last, slope = measure(gains_db[0], SCOUT_DB), 1.0
    for gain_db in gains_db:
        expected_dbm = last.power_dbm + slope * (gain_db - last.gain_db) if last else None
        excess_db = 0.0 if expected_dbm is None else expected_dbm + MARGIN_DB - max_power_dbm
        if (point := measure(gain_db, max(excess_db, 0.0))) is None:
            continue
        yield point
        if last and gain_db > last.gain_db:
            slope = max((point.power_dbm - last.power_dbm) / (gain_db - last.gain_db), 1.0)
            if point.power_dbm >= max(max_power_dbm, last.power_dbm):
                return
        last = point
