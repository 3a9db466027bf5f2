"""A station's status as a terminal shows it."""

from collections.abc import Sequence

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from cbs.station.status import (
    BudgetStatus,
    Conditions,
    FeedbackStatus,
    PuActivity,
    Status,
    SuStatus,
    UnprotectedStatus,
)
from cbs.units import bit_rate, spent_of

_MARKS = {
    "A": ("·", "green"),
    "N": ("X", "bold red"),
    "a": ("_", "dim"),
    "n": ("x", "yellow"),
    "-": ("?", "dim"),
}
_MARKS_SHOWN = 60
_LOSSES = ("Lost, on", "Lost, off", "Packets")
_ACTIVITIES: dict[PuActivity, tuple[str, str]] = {
    "active": ("sending", "green"),
    "idle": ("idle", "dim"),
    "unheard": ("not heard", "red"),
    "away": ("away", "yellow"),
}
"""In the order of what best describes the PU as a whole."""


def render(status: Status, true_limits_dbm: Sequence[float] = ()) -> RenderableType:
    """Return the view; `cbs demo` adds the true limits."""
    lines = Table.grid(padding=(0, 2))
    lines.add_column(style="bold", no_wrap=True)
    lines.add_column()
    for label, text in _lines(status):
        lines.add_row(label, text if isinstance(text, Text) else Text(text))
    parts: list[RenderableType] = [lines]
    if len(status.receivers) > 1:
        parts += ["", _receiver_table(status)]
    if status.unprotected:
        parts += ["", _unprotected_table(status)]
    if status.sus:
        parts += ["", _su_table(status, true_limits_dbm)]
    return Group(*parts)


def _lines(status: Status) -> list[tuple[str, str | Text]]:
    feedback, radio = status.feedback, status.radio
    state = status.state + (f": {status.reason_text}" if status.reason_text else "")
    colour = "red" if not status.healthy else "yellow" if status.reason else "green"
    age = "none yet" if feedback.age_s is None else f"the last {feedback.age_s:.1f} s ago"
    activities = {each.activity for each in status.receivers}
    level = "" if radio.level_dbfs is None else f"{radio.level_dbfs:.0f} dBFS"
    source = (radio.driver, status.link, radio.fault or level, f"{radio.gaps} gaps")
    marks = (_MARKS[mark] for mark in feedback.recent[-_MARKS_SHOWN:])
    lines: list[tuple[str, str | Text]] = [("State", Text(state, colour))]
    if activity := next((shown for key, shown in _ACTIVITIES.items() if key in activities), None):
        lines.append(("PU", Text(*activity)))
    if status.state != "observing":
        lines.append(("Budget", _budget(status)))
        lines.append(("Learning", f"{status.method}, {status.probes} probes, {status.jams} jams"))
    lines += [
        (
            "Feedback",
            f"{feedback.acks} ACKs, {feedback.nacks} NACKs, {feedback.unheard} unheard; {age}",
        ),
        ("Recent", Text.assemble(*marks)),
        ("PU, SUs on", _conditions(feedback.sus_on)),
        ("PU, SUs off", _conditions(feedback.sus_silent)),
        ("Receiver", ", ".join(filter(None, source))),
    ]
    lines += _throughput(status)
    if radio.not_understood:
        unread = (f"{name}: {count}" for name, count in radio.not_understood.items())
        lines.append(("Not understood", _printable("; ".join(unread))))
    return lines


def _budget(status: Status) -> str:
    budget, where = status.budget, f" at {status.tightest}" * (len(status.receivers) > 1)
    if budget.slot_s:
        spent = f"lost in {budget.window * budget.slot_s:.1f} s of traffic"
    else:
        spent = f"NACKs spent in {budget.window} packets"
    worst, reserve = (_amount(count, budget) for count in (budget.worst, budget.reserve))
    return f"{_spent(budget)} {spent}{where}; worst {worst}, reserve {reserve}"


def _spent(budget: BudgetStatus) -> str:
    return spent_of(budget.spent, budget.allowed, budget.slot_s)


def _amount(count: int, budget: BudgetStatus) -> str:
    return f"{1000 * count * budget.slot_s:.0f} ms" if budget.slot_s else str(count)


def _throughput(status: Status) -> list[tuple[str, str]]:
    """Return a line for each receiver whose feedback shows airtime or rate."""
    lines = []
    for each in status.receivers:
        if link := each.throughput:
            kept = "" if link.share is None else f"; keeps {link.share:.0%}"
            text = (
                f"{bit_rate(link.throughput_bps)} (unaided {bit_rate(link.unaided_throughput_bps)}), "
                f"sent at {bit_rate(link.rate_bps)} (unaided {bit_rate(link.unaided_rate_bps)}){kept}"
            )
            lines.append(
                ("Throughput", f"{each.name}: {text}" if len(status.receivers) > 1 else text)
            )
    return lines


def _conditions(seen: Conditions) -> str:
    if not seen.packets or not seen.seconds:
        return "no packets yet"
    return f"{seen.nacks / seen.packets:.1%} lost, {seen.packets / seen.seconds:.1f} packets/s"


def _printable(text: str) -> str:
    """Keep text from the air or from another program from steering the terminal."""
    return text if text.isprintable() else repr(text)


def _table(words: Sequence[str], figures: Sequence[str]) -> Table:
    table = Table(*words, box=None, header_style="bold", pad_edge=False)
    for heading in figures:
        table.add_column(heading, justify="right")
    return table


def _losses(seen: FeedbackStatus | UnprotectedStatus) -> list[str]:
    both = (seen.sus_on, seen.sus_silent)
    shares = (f"{each.nacks / each.packets:.1%}" if each.packets else "–" for each in both)
    return [*shares, str(sum(each.packets for each in both))]


def _receiver_table(status: Status) -> Table:
    budgeted = status.state != "observing"
    table = _table(("Protected", "Address", "Activity"), [*_LOSSES, *["Spent", "Worst"] * budgeted])
    for each in status.receivers:
        budget, activity = each.budget, Text(*_ACTIVITIES[each.activity])
        figures = [_spent(budget), _amount(budget.worst, budget)] * budgeted
        if each.reason:
            activity.append(f" ({each.reason})", "yellow")
        address = Text(_printable(each.address))
        table.add_row(Text(each.name), address, activity, *_losses(each.feedback), *figures)
    return table


def _unprotected_table(status: Status) -> Table:
    table = _table(("Not protected", "From"), _LOSSES)
    for each in status.unprotected:
        ends = (each.address or "unknown", each.transmitter or "any")
        table.add_row(*(Text(_printable(end)) for end in ends), *_losses(each))
    return table


def _su_table(status: Status, true_limits_dbm: Sequence[float]) -> Table:
    several = len(status.receivers) > 1
    table = _table(
        ["SU", "Agent", *["Bound by"] * several],
        [
            "Power dBm",
            "Limit dBm",
            "90% interval",
            *["True limit"][: len(true_limits_dbm)],
            "Lease s",
        ],
    )
    for index, su in enumerate(status.sus):
        cells = [
            su.name,
            su.agent
            + (", held down" if su.ceiling_dbm is not None else "")
            + (su.fault and f": {su.fault!r}"),
            *[su.bound_by or ""] * several,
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
    return "silent" if su.silent or su.agent in ("live", "idle") else "unknown"


def _number(value: float | None) -> str:
    return "∞" if value is None else f"{value:.1f}"
