"""Figures that both the terminal and the report show."""


def bit_rate_unit(rate_bps: float) -> tuple[str, float]:
    """Return the unit that suits a bit rate, and its size in bit/s."""
    units = (("Gbit/s", 1e9), ("Mbit/s", 1e6), ("kbit/s", 1e3))
    return next((unit for unit in units if rate_bps >= unit[1]), ("bit/s", 1.0))


def bit_rate(rate_bps: float | None) -> str:
    """Return a bit rate, or a dash if it is unknown.

    >>> bit_rate(23.46e6), bit_rate(None)
    ('23.5 Mbit/s', '–')
    """
    if rate_bps is None:
        return "–"
    unit, size = bit_rate_unit(rate_bps)
    return f"{rate_bps / size:.1f} {unit}"


def spent_of(spent: int, allowed: int, slot_s: float | None) -> str:
    """Return a window's charges against its budget: NACKs, or with `slot_s` the time lost.

    >>> spent_of(4, 10, None), spent_of(1200, 3800, 1e-4)
    ('4 of 10', '120 of 380 ms')
    """
    if slot_s is None:
        return f"{spent:,} of {allowed:,}"
    return f"{1000 * slot_s * spent:,.0f} of {1000 * slot_s * allowed:,.0f} ms"
