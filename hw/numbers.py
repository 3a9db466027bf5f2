"""Numbers as radio programs write them, such as 250k, 868.3M and 2.4 GHz."""

import re

_NUMBER = r"[-+]?(?:\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})"
# A small m means mega, as it does to rtl_sdr and rtl_433: nobody tunes a radio in millihertz.
_EXPONENTS = {"": 0, "k": 3, "m": 6, "g": 9}
PREFIXED = rf"({_NUMBER})\s?([kmg]?)(?:hz|sps|s/s|bps|bit/s|baud|bd)?"
"""A pattern for such a number, to be matched in any letter case."""


def prefixed(text: str) -> float | None:
    """Return the value of a frequency, a rate or a count; None if the text is none.

    >>> [prefixed(text) for text in ("250k", "868.3M", "-12.5 kHz", "2.048Msps", "1e6", "1,5M")]
    [250000.0, 868300000.0, -12500.0, 2048000.0, 1000000.0, None]
    """
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if found := re.fullmatch(PREFIXED, text, re.IGNORECASE):
        # Multiplying by the prefix would round twice, and make 1.001M differ from 1.001e6.
        return float(f"{found[1]}e{_EXPONENTS[found[2].casefold()]}")
    return float(text) if re.fullmatch(rf"{_NUMBER}[eE][-+]?\d{{1,2}}", text) else None


def short(value: float) -> str:
    """Return a number in the shortest of the forms that `prefixed` reads.

    >>> [short(value) for value in (250e3, -2.048e6, 950, 0)]
    ['250k', '-2.048M', '950', '0']
    """
    for prefix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if abs(value) >= scale:
            return f"{value / scale:.10g}{prefix}"
    return f"{value:.10g}"


def hertz(value: float) -> str:
    """Return a frequency for a sentence.

    >>> hertz(-250e3), hertz(950)
    ('-250 kHz', '950 Hz')
    """
    return re.sub("([kMG]?)$", r" \1Hz", short(value), count=1)
