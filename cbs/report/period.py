"""The times that `--since` and `--until` take."""

import re
from datetime import UTC, datetime

from cbs.errors import InputError
from cbs.journal.blocks import Period
from cbs.report.markup import moment

FORMS = (
    "a date (2026-03-17, for the start of that day), a date and time (2026-03-17T14:30; UTC unless it "
    "ends in an offset such as +01:00), a time ago (90s, 15m, 2h, 7d, 2w, 1d12h), Unix time, or "
    "yesterday, today or now"
)
_DAY_S = 86400
_LAST_TIME_S = 1e11
_UNITS_S = {
    name: size_s
    for size_s, names in (
        (1, "s sec secs second seconds"),
        (60, "m min mins minute minutes"),
        (3600, "h hr hrs hour hours"),
        (_DAY_S, "d day days"),
        (7 * _DAY_S, "w week weeks"),
    )
    for name in names.split()
}
_AMOUNT = r"(\d+(?:\.\d+)?) ?([a-z]+) ?"


def period_of(since: str | None, until: str | None, now_s: float) -> Period:
    """Return the period between two of the user's times.

    >>> period_of("1970-01-02", "2h", now_s=100_000.0)
    Period(since_s=86400.0, until_s=92800.0)
    """
    given = {"since": since, "until": until}
    period = Period(
        **{f"{end}_s": _time_s(end, text, now_s) for end, text in given.items() if text is not None}
    )
    if period.since_s >= period.until_s:
        raise InputError(
            f"--since is {moment(period.since_s)} UTC, which is not before --until, "
            f"{moment(period.until_s)} UTC; for one whole day, give --until the date of the next"
        )
    return period


def period_text(period: Period) -> str:
    """Return a period in words, or nothing if it has no ends."""
    ends = zip(("from", "until"), period, strict=True)
    return " ".join(f"{word} {moment(at_s)} UTC" for word, at_s in ends if abs(at_s) < _LAST_TIME_S)


def _time_s(end: str, text: str, now_s: float) -> float:
    try:
        time_s = _parse(" ".join(text.lower().split()), now_s)
    except (ValueError, KeyError, OverflowError):
        raise InputError(f"--{end} is {text!r}; expected {FORMS}") from None
    if time_s >= _LAST_TIME_S:
        raise InputError(f"--{end} is {text!r}, which is past the year 5000; expected {FORMS}")
    return max(0.0, time_s)


def _parse(text: str, now_s: float) -> float:
    today_s = now_s // _DAY_S * _DAY_S
    if text in (named := {"now": now_s, "today": today_s, "yesterday": today_s - _DAY_S}):
        return named[text]
    # Eight digits are a date, such as 20260317.
    if re.fullmatch(r"\d{9,}(\.\d+)?", text):
        return float(text)
    ago = text.removeprefix("-").removesuffix(" ago")
    if re.fullmatch(f"(?:{_AMOUNT})+", ago) and not re.match(r"\d{8}t", ago):
        return now_s - sum(float(n) * _UNITS_S[unit] for n, unit in re.findall(_AMOUNT, ago))
    # Left to itself, Python takes the offset of "2026-03-17+01:00" for a time of day.
    if not re.match(r"[\d-]{8,10}($|[t ]\d)", text := re.sub(r" ?(utc|z)$", "", text)):
        raise ValueError(text)
    when = datetime.fromisoformat(re.sub(r" (?=[+-])", "", text))
    return (when if when.tzinfo else when.replace(tzinfo=UTC)).timestamp()
