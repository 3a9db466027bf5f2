"""The report as one HTML page, with no script and nothing to fetch."""

from collections.abc import Sequence
from importlib.resources import files

from cbs import __version__
from cbs.report.markup import Html, duration, moment, plural, table, tag
from cbs.report.receiver_tables import worst_cell
from cbs.report.section import section, transmitting_text
from cbs.report.summary import MOST_LISTED, Run
from cbs.report.windows import JAM
from cbs.units import spent_of

_HEAD = Html(
    '<meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
    '<link rel="icon" href="data:,">'
)
_CAVEAT = (
    "Windows are counted afresh from the journal's records. Losses that the station never "
    "heard are among them only as it estimated them from gaps."
)


def page(runs: Sequence[Run], source: str) -> str:
    """Return the report on these runs of the journal named `source`."""
    sheets = (files("cbs") / "web/static/base.css", files("cbs") / "report/report.css")
    style = Html("".join(sheet.read_text("utf-8") for sheet in sheets))
    tone, word, explanation = verdict(runs)
    body = tag(
        "body",
        tag("header.row", tag("h1", "Cognitive base station: report"), tag("span.soft", source)),
        tag(f"p.banner.row.{tone}", tag("strong", word), tag("span", explanation), id="verdict"),
        _runs(runs) if len(runs) > 1 or (runs and not runs[0].curves) else None,
        *(section(run, run.curves) for run in reversed(runs) if run.curves),
        _actions(runs),
        tag("footer.soft", f"{_CAVEAT} Made by cbs {__version__}."),
    )
    head = tag("head", _HEAD, tag("title", f"cbs report: {source}"), tag("style", style))
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def verdict(runs: Sequence[Run]) -> tuple[str, str, str]:
    """Return the tone, the gist and a sentence on whether the budget was kept."""
    run = max(runs, key=lambda run: run.budget_used, default=None)
    unjudged = any(pu.budget is None and pu.sus_on.packets for run in runs for pu in run.receivers)
    if run is None:
        return "quiet", "Nothing recorded", "The journal holds no run."
    if not (run.worst and run.budget):
        if unjudged:
            return "warn", "Budget unknown", "No record of the budget is left in the journal."
        return "quiet", "Nothing to judge", "No feedback was heard by a station that may transmit."
    where = f" at {run.tightest}" if run.tightest else ""
    where += f", in run {run.number}," if len(runs) > 1 else ""
    figures = (
        f"The worst window of {run.budget.window:,} events{where} held "
        f"{plural(run.worst.charged, 'charged NACK')}, of {run.budget.allowed:,} allowed."
    )
    if slot_s := run.budget.slot_s:
        figures = (
            f"The worst {duration(slot_s * run.budget.window)} of traffic{where} lost "
            f"{spent_of(run.worst.charged, run.budget.allowed, slot_s)} allowed."
        )
    if estimated := int(run.worst.events.having(JAM).sum()):
        figures += (
            f" Of those, {estimated:,} went unheard, and are estimated from gaps in the feedback."
        )
    if run.worst.charged > run.budget.allowed:
        return "bad", "Budget exceeded", figures
    if unjudged or any(run.lost_records for run in runs):
        return "warn", "Budget kept, as far as recorded", f"{figures} Some records are missing."
    return "good", "Budget kept", figures


def _runs(runs: Sequence[Run]) -> Html:
    newest = runs[-MOST_LISTED:]
    listed = [run for run in runs[:-MOST_LISTED] if run.curves] + list(newest)
    rows = (
        [
            tag("a", str(run.number), href=f"#run-{run.number}") if run.curves else str(run.number),
            "command while stopped" if run.offline else "observing, " * run.observing + run.ending,
            moment(run.first_s),
            duration(run.last_s - run.first_s),
            f"{run.packets:,}",
            worst_cell(run),
            "–" if run.offline or run.observing else transmitting_text(run),
        ]
        for run in reversed(listed)
    )
    headings = ["Run", "", "Began, UTC", "Length", "Packets", "Worst window", "Transmitting"]
    remark = f"{len(listed)} of {len(runs):,} are listed. " * (len(listed) < len(runs))
    if any(not run.curves and run.packets for run in runs):
        remark += "The last few and the worst are drawn; for another, use cbs report --run N."
    heading = tag("div.row", tag("h2", "Runs"), tag("span.soft.end", remark))
    return tag("section.card", heading, table(headings, rows, prose=1))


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
    if not rows:
        return None
    remark = f"the last {MOST_LISTED}" if len(rows) >= MOST_LISTED else ""
    heading = tag("div.row", tag("h2", "Operators' actions"), tag("span.soft.end", remark))
    listing = table(["Time, UTC", "Action", "Run", "User ID"], rows[-MOST_LISTED:], prose=1)
    return tag("section.card", heading, listing)
