"""The tables that `cbs simulate` prints."""

from collections.abc import Sequence

from cbs.sim.paper import reported
from cbs.sim.summary import Outcome


def _shown(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def _percent(share: float | None) -> str:
    if share is None:
        return "-"
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _table(headings: Sequence[str], outcomes: Sequence[Outcome], rows: list[list[str]]) -> str:
    """Align columns under headings of two lines, which a | divides."""
    heads = [
        f"|{heading}".split("|")[-2:] for heading in ("users", "protection", "method", *headings)
    ]
    labels = ([str(o.case.users), str(o.case.protection), o.method] for o in outcomes)
    lines = [*zip(*heads, strict=True), *(a + b for a, b in zip(labels, rows, strict=True))]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)


def comparison(outcomes: Sequence[Outcome]) -> str:
    """Return a table of throughput, protection and accuracy."""
    headings = ["oracle|share", "95%|interval", "packets|delivered", "worst|window"]
    rows = [
        [
            f"{row['oracle_share']:.3f}",
            f"{row['oracle_share_low']:.2f}-{row['oracle_share_high']:.2f}",
            f"{row['delivered']:.3f}",
            f"{row['worst_window_nacks']} of {row['window_budget']}",
            _shown(row["limit_error_db"], ".2f"),
            _shown(row["steps_to_1pct"], "d"),
        ]
        for row in (outcome.summary for outcome in outcomes)
    ]
    return _table([*headings, "limit|error, dB", "steps|to 1%"], outcomes, rows)


def by_user(outcomes: Sequence[Outcome]) -> str:
    """Return a table of each user's limit and rate."""
    headings = ["name", "receiver", "limit, dBm|true", "learned", "rate,|bit/s/Hz"]
    rows = [
        [
            # A name may hold line breaks, or a terminal's control codes.
            *(repr(row[key])[1:-1] for key in ("name", "receiver")),
            *(_shown(row[key], ".1f") for key in ("true_limit_dbm", "limit_dbm")),
            _shown(row["throughput_bps_hz"], ".2f"),
        ]
        for outcome in outcomes
        for row in outcome.users
    ]
    return _table(headings, [outcome for outcome in outcomes for _ in outcome.users], rows)


def beside_the_paper(outcomes: Sequence[Outcome]) -> str:
    """Return a table of the paper's results and ours."""
    headings = [
        "probes to 1%|paper",
        "ours",
        "final error|paper",
        "ours",
        "α reached|paper",
        "ours",
    ]
    rows = []
    for outcome in outcomes:
        ours, theirs, never = outcome.summary, reported(outcome), f">{outcome.case.steps}"
        rows.append(
            [
                str(theirs.probes_to_1pct or never) if theirs else "-",
                str(ours["steps_to_1pct"] or never),
                _percent(theirs.final_error if theirs else None),
                _percent(ours["final_error"]),
                _shown(theirs.delivered if theirs else None, ".2f"),
                f"{ours['delivered']:.2f}",
                f"{ours['delivered_worst_run']:.2f}",
            ]
        )
    return _table([*headings, "worst|run"], outcomes, rows)
