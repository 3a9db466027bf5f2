"""The report as one HTML page, with no script and nothing to fetch."""

from collections import deque
from collections.abc import Sequence
from importlib.resources import files

from cbs import __version__
from cbs.journal.blocks import ALWAYS, Period
from cbs.journal.summary.checked import Fault
from cbs.journal.summary.totals import MOST_LISTED
from cbs.report.markup import Html, duration, moment, plural, table, tag
from cbs.report.period import period_text
from cbs.report.receiver_tables import worst_cell
from cbs.report.run import Run
from cbs.report.section import section, transmitting_text
from cbs.units import spent_of

_HEAD = Html(
    '<meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
    '<link rel="icon" href="data:,">'
)
_AGENT_NEWS = {
    "live": "its agent is live",
    "away": "its agent is away",
    "fault": "its radio has a fault",
    "stuck": "its radio did not stop",
}
_CAVEAT = (
    "Windows are counted afresh from the journal's records. Losses that the station never "
    "heard are among them only as it estimated them from gaps."
)


def page(runs: Sequence[Run], source: str, period: Period = ALWAYS) -> str:
    """Return the report on these runs of the journal named `source`."""
    sheets = (files("cbs") / "web/static/base.css", files("cbs") / "report/report.css")
    style = Html("".join(sheet.read_text("utf-8") for sheet in sheets))
    tone, word, explanation = verdict(runs)
    body = tag(
        "body",
        tag(
            "header.row",
            tag("h1", "Cognitive base station: report"),
            tag("span.soft", f"{source} {period_text(period)}".strip()),
        ),
        tag(f"p.banner.row.{tone}", tag("strong", word), tag("span", explanation), id="verdict"),
        tag("p.warn.toned", note) if (note := widening(runs, period)) else None,
        _runs(runs) if len(runs) > 1 or (runs and not runs[0].curves) else None,
        *(section(run, run.curves) for run in reversed(runs) if run.curves),
        _actions(runs),
        _faults(runs),
        tag("footer.soft", f"{_CAVEAT} Made by cbs {__version__}."),
    )
    head = tag("head", _HEAD, tag("title", f"cbs report: {source}"), tag("style", style))
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def verdict(runs: Sequence[Run]) -> tuple[str, str, str]:
    """Return the tone, the gist and a sentence on whether the budget was kept."""
    run = max(runs, key=lambda run: run.heard.budget_used, default=None)
    receivers = (pu for run in runs for pu in run.receivers.values())
    unjudged = any(pu.budget is None and pu.sus_on.packets for pu in receivers)
    if run is None:
        return "quiet", "Nothing recorded", "The journal holds no run in this period."
    worst, budget = run.heard.worst, run.heard.budget
    if not (worst and budget):
        if unjudged:
            return "warn", "Budget unknown", "No record of the budget is left in the journal."
        return "quiet", "Nothing to judge", "No feedback was heard by a station that may transmit."
    where = f" at {run.tightest}" if run.tightest else ""
    where += f", in run {run.number}," if len(runs) > 1 else ""
    figures = (
        f"The worst window of {budget.window:,} packets{where} held "
        f"{plural(worst.charged, 'charged NACK')}, of {budget.allowed:,} allowed."
    )
    if slot_s := budget.slot_s:
        figures = (
            f"The worst {duration(slot_s * budget.window)} of traffic{where} lost "
            f"{spent_of(worst.charged, budget.allowed, slot_s)} allowed."
        )
    if estimated := worst.estimated:
        figures += (
            f" Of those, {estimated:,} went unheard, and are estimated from gaps in the feedback."
        )
    if worst.charged > budget.allowed:
        return "bad", "Budget exceeded", figures
    if unjudged or any(run.lost_records for run in runs):
        return "warn", "Budget kept, as far as recorded", f"{figures} Some records are missing."
    return "good", "Budget kept", figures


def widening(runs: Sequence[Run], period: Period) -> str:
    """Return a sentence if the runs reach outside the period that was asked for."""
    first_s = min((run.first_s for run in runs), default=period.since_s)
    last_s = max((run.last_s for run in runs), default=period.until_s)
    if period.since_s <= first_s and last_s <= period.until_s:
        return ""
    covered = period_text(Period(first_s, last_s))
    return f"Only whole summaries are left of that time, so this covers a little more: {covered}."


def _runs(runs: Sequence[Run]) -> Html:
    newest = runs[-MOST_LISTED:]
    listed = [run for run in runs[:-MOST_LISTED] if run.curves] + list(newest)
    rows = (
        [
            tag("a", str(run.number), href=f"#run-{run.number}") if run.curves else str(run.number),
            _kind_of(run),
            moment(run.first_s),
            duration(run.seconds),
            f"{run.heard.packets:,}",
            worst_cell(run.heard),
            "–" if run.offline or run.observing else transmitting_text(run),
        ]
        for run in reversed(listed)
    )
    headings = ["Run", "", "Began, UTC", "Length", "Packets", "Worst window", "Transmitting"]
    remark = f"{len(listed)} of {len(runs):,} are listed. " * (len(listed) < len(runs))
    if any(not run.curves and run.heard.packets for run in runs):
        remark += "The last few and the worst are drawn; for another, use cbs report --run N."
    heading = tag("div.row", tag("h2", "Runs"), tag("span.soft.end", remark))
    return tag("section.card", heading, table(headings, rows, prose=1))


def _kind_of(run: Run) -> str:
    if run.offline:
        return "command while stopped"
    return "observing, " * run.observing + ("went on" if run.went_on else run.ending)


def _actions(runs: Sequence[Run]) -> Html | None:
    rows = [
        [
            moment(time_s),
            f"{action.action} {action.su or ''}".strip()
            + (f", refused: {action.error}" if action.error else ""),
            str(run.number),
            "–" if action.user_id is None else str(action.user_id),
        ]
        for run in runs
        for time_s, action in run.actions
    ]
    return _listing("Operators' actions", ["Time, UTC", "Action", "Run", "User ID"], rows)


def _faults(runs: Sequence[Run]) -> Html | None:
    latest = deque(((run, *fault) for run in runs for fault in run.faults), MOST_LISTED)
    rows = [[moment(time_s), _fault_text(fault), str(run.number)] for run, time_s, fault in latest]
    return _listing("Agents and faults", ["Time, UTC", "What happened", "Run"], rows)


def _fault_text(fault: Fault) -> str:
    if fault.su:
        news = _AGENT_NEWS.get(fault.state or "", fault.state)
        return f"{fault.su}: {news}" + f": {fault.fault}" * bool(fault.fault)
    return f"{fault.part}: {fault.fault or 'well again'}"


def _listing(title: str, headings: list[str], rows: list[list[str]]) -> Html | None:
    if not rows:
        return None
    remark = f"the last {MOST_LISTED}; cbs export has all" if len(rows) >= MOST_LISTED else ""
    heading = tag("div.row", tag("h2", title), tag("span.soft.end", remark))
    return tag("section.card", heading, table(headings, rows[-MOST_LISTED:], prose=1))
