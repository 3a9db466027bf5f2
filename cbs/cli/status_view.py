"""A station's status as a terminal shows it."""

from collections.abc import Sequence

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from cbs.station.status import Conditions, Status, SuStatus

_MARKS = {
    "A": ("·", "green"),
    "N": ("X", "bold red"),
    "a": ("_", "dim"),
    "n": ("x", "yellow"),
    "-": ("?", "dim"),
}
_MARKS_SHOWN = 60


def render(status: Status, true_limits_dbm: Sequence[float] = ()) -> RenderableType:
    """Return the view; `cbs demo` adds the true limits."""
    lines = Table.grid(padding=(0, 2))
    lines.add_column(style="bold", no_wrap=True)
    lines.add_column()
    for label, text in _lines(status):
        lines.add_row(label, text if isinstance(text, Text) else Text(text))
    return Group(lines, "", _su_table(status, true_limits_dbm)) if status.sus else lines


def _lines(status: Status) -> list[tuple[str, str | Text]]:
    budget, feedback, radio = status.budget, status.feedback, status.radio
    state = status.state + (f": {status.reason_text}" if status.reason_text else "")
    colour = "red" if not status.healthy else "yellow" if status.reason else "green"
    age = "none yet" if feedback.age_s is None else f"the last {feedback.age_s:.1f} s ago"
    level = "no samples" if radio.level_dbfs is None else f"{radio.level_dbfs:.0f} dBFS"
    marks = (_MARKS[mark] for mark in feedback.recent[-_MARKS_SHOWN:])
    lines: list[tuple[str, str | Text]] = [("State", Text(state, colour))]
    if status.state != "observing":
        spent = f"{budget.spent} of {budget.allowed} NACKs spent in {budget.window} events"
        lines.append(("Budget", f"{spent}; worst {budget.worst}, reserve {budget.reserve}"))
        lines.append(("Learning", f"{status.method}, {status.probes} probes, {status.jams} jams"))
    return [
        *lines,
        (
            "Feedback",
            f"{feedback.acks} ACKs, {feedback.nacks} NACKs, {feedback.unheard} unheard; {age}",
        ),
        ("Recent", Text.assemble(*marks)),
        ("PU, SUs on", _conditions(feedback.sus_on)),
        ("PU, SUs off", _conditions(feedback.sus_silent)),
        ("Receiver", f"{radio.driver}, {status.link}, {radio.fault or level}, {radio.gaps} gaps"),
    ]


def _conditions(seen: Conditions) -> str:
    if not seen.packets or not seen.seconds:
        return "no packets yet"
    return f"{seen.nacks / seen.packets:.1%} lost, {seen.packets / seen.seconds:.1f} packets/s"


def _su_table(status: Status, true_limits_dbm: Sequence[float]) -> Table:
    table = Table("SU", "Agent", box=None, header_style="bold", pad_edge=False)
    for heading in (
        "Power dBm",
        "Limit dBm",
        "90% interval",
        *["True limit"][: len(true_limits_dbm)],
        "Lease s",
    ):
        table.add_column(heading, justify="right")
    for index, su in enumerate(status.sus):
        cells = [
            su.name,
            su.agent
            + (", held down" if su.ceiling_dbm is not None else "")
            + (su.fault and f": {su.fault!r}"),
            _power(su),
            f"above its maximum ({su.max_power_dbm:g})"
            if su.above_maximum
            else _number(su.limit_dbm),
            f"{_number(su.limit_low_dbm)} to {_number(su.limit_high_dbm)}",
            *map(_number, true_limits_dbm[index : index + 1]),
            _number(su.lease_left_s),
        ]
        table.add_row(*map(Text, cells))
    return table


def _power(su: SuStatus) -> str:
    if su.power_dbm is not None:
        return _number(su.power_dbm)
    return "silent" if su.silent or su.agent == "live" else "unknown"


def _number(value: float | None) -> str:
    return "∞" if value is None else f"{value:.1f}"
