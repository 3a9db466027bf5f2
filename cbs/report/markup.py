"""Building HTML so that text stays text: only what `tag` returns is ever left unescaped."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from html import escape

_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")


class Html(str):
    """Finished markup."""


def join(parts: Iterable[str | None]) -> Html:
    """Return markup for these parts. None is left out."""
    return Html("".join(p if isinstance(p, Html) else _escape(p) for p in parts if p is not None))


def _escape(text: str) -> str:
    return escape(_UNPRINTABLE.sub("\ufffd", text))


def tag(selector: str, *children: str | None, **attributes: object) -> Html:
    """Return an element. `selector` is ours, never the journal's: a name, and classes after dots.

    >>> tag("p.soft", "a < b", aria_label='"')
    '<p class="soft" aria-label="&quot;">a &lt; b</p>'
    """
    name, *classes = selector.split(".")
    pairs = ({"class": " ".join(classes)} if classes else {}) | attributes
    written = "".join(f' {k.replace("_", "-")}="{_escape(str(v))}"' for k, v in pairs.items())
    return Html(f"<{name}{written}>{join(children)}</{name}>")


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], prose: int = 0) -> Html:
    """Return a table of figures, in which the column numbered `prose` is set to the left."""

    def line(name: str, cells: Sequence[str]) -> Html:
        kinds = (f"{name}.prose" if index == prose else name for index in range(len(cells)))
        return tag("tr", *map(tag, kinds, cells))

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div.scroll", tag("table", tag("thead", line("th", headings)), body))


def fixed(value: float, digits: int = 1) -> str:
    """Return a number with a proper minus sign."""
    return f"{value:z,.{digits}f}".replace("-", "−")


def percent(part: float, whole: float) -> str:
    """Return a share, or a dash if there is no whole."""
    return f"{part / whole:.1%}" if whole else "–"


def plural(number: int, noun: str) -> str:
    """Return a number of things."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def time_unit(seconds: float) -> tuple[str, float]:
    """Return the unit that suits a length of time, and its size in seconds."""
    units = (("days", 86400.0), ("h", 3600.0), ("min", 60.0))
    return next((unit for unit in units if seconds >= 3 * unit[1]), ("s", 1.0))


def duration(seconds: float) -> str:
    """Return a length of time.

    >>> duration(0.254), duration(61), duration(5400)
    ('0.25 s', '61.0 s', '90.0 min')
    """
    name, size_s = time_unit(seconds)
    return f"{fixed(seconds / size_s, 2 if seconds < 1 else 1)} {name}"


def moment(unix_time_s: float) -> str:
    """Return a time in UTC, so that a report reads the same wherever it is made."""
    return f"{datetime.fromtimestamp(unix_time_s, UTC):%Y-%m-%d %H:%M:%S}"
