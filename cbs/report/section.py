"""One run's part of the page."""

import json

from cbs.journal.summary.time_by_cause import OBSERVING, TRANSMITTING, UNRECORDED
from cbs.journal.summary.totals import SuSummary
from cbs.report.figures import Figures, keys, kind_of, worst_window
from cbs.report.markup import Html, duration, fixed, moment, percent, plural, table, tag
from cbs.report.receiver_tables import (
    receivers_table,
    throughput_table,
    traffic_table,
    unprotected_table,
    worst_text,
)
from cbs.report.run import Curves, Run
from cbs.station.reasons import REASONS

_MEANINGS = {key: reason.text.partition(";")[0] for key, reason in REASONS.items()} | {
    "starting": "the station is starting",
    UNRECORDED: "the journal does not say",
}


def section(run: Run, curves: Curves) -> Html:
    """Return all that is known of a run."""
    figures = Figures(curves)
    when = f"{moment(run.first_s)} UTC, for {duration(run.seconds)}"
    heading = tag("div.row", tag("h2", f"Run {run.number}"), tag("span.soft", *_about(run, when)))
    cards = [*_budget(run, figures), _primary(run, figures), _silences(run, figures)]
    if any(receiver.link for receiver in run.receivers.values()):
        parts = (figures.pu_throughput(), throughput_table(run))
        cards.append(_card("The PU's throughput", "means over the run", *parts, wide=True))
    if run.tightest:
        remark = "each has its own budget; it binds the SUs whose limits are lowest there"
        cards.append(_card("Protected receivers", remark, receivers_table(run), wide=True))
    if run.unprotected:
        remark = "more loss with the SUs on means that they harm it"
        cards.append(_card("Heard, and not protected", remark, unprotected_table(run), wide=True))
    if run.sus:
        cards += [*_learning(run, figures), _secondaries(run, figures)]
    config = run.start and json.dumps(run.start.config, indent=2, ensure_ascii=False)
    return tag(
        "section",
        heading,
        *(tag("p.warn.toned", note) for note in _notes(run)),
        _key_figures(run),
        tag("div.cards", *cards),
        tag("details", tag("summary", "Configuration"), tag("pre", config)) if config else None,
        id=f"run-{run.number}",
    )


def _about(run: Run, when: str) -> list[str]:
    facts = [when]
    if run.start:
        wanted = [("link", "name"), ("receiver", "driver"), ("learner", "method")]
        for table_name, key in wanted[: 2 if run.observing else 3]:
            settings = run.start.config.get(table_name)
            if isinstance(settings, dict) and key in settings:
                facts.append(f" · {table_name} {settings[key]}")
    return facts


def _notes(run: Run) -> list[str]:
    notes = {
        "Earlier records were dropped to keep the journal's size; this covers the rest.": (
            run.trimmed
        ),
        f"{plural(run.lost_records, 'record')} never reached the disk. No window is counted across "
        "the gap.": run.lost_records,
        "The clock was set back during this run. The charts go by the time that passed.": (
            run.clock_steps
        ),
        "It has no stop record: it is still running, or it crashed.": run.ending == "no stop record"
        and not run.went_on,
        "When it stopped, an SU had not confirmed silence.": run.ending == "stopped unconfirmed",
    }
    return [note for note, applies in notes.items() if applies]


def transmitting_text(run: Run) -> str:
    """Return the share of a run's recorded time in which the SUs transmitted."""
    times_s = {
        cause: taken.total_s for cause, taken in run.causes.totals.items() if cause != UNRECORDED
    }
    return percent(times_s.get(TRANSMITTING, 0.0), sum(times_s.values()))


def _key_figures(run: Run) -> Html:
    on, silent = run.heard.sus_on, run.heard.sus_silent
    tiles = {"PU packets heard": f"{run.heard.packets:,}"}
    if run.observing:
        tiles["PU loss"] = percent(silent.nacks, silent.packets)
    else:
        tiles |= {
            "Worst window": worst_text(run.heard),
            "PU loss, SUs on": percent(on.nacks, on.packets),
            "PU loss, SUs silent": percent(silent.nacks, silent.packets),
            "Time transmitting": transmitting_text(run),
        }
    if run.su_rate.value is not None:
        tiles["Mean bit/s/Hz"] = fixed(run.su_rate.value)
    pairs = (tag("div.card", tag("dt.soft", k), tag("dd.big", v)) for k, v in tiles.items())
    return tag("dl.tiles", *pairs)


def _card(title: str, remark: str, *parts: Html | None, wide: bool = False) -> Html:
    heading = tag("div.row", tag("h3", title), tag("span.soft.end", remark))
    return tag("div.card.wide" if wide else "div.card", heading, *parts)


def _budget(run: Run, figures: Figures) -> list[Html]:
    budget, worst = run.heard.budget, run.heard.worst
    if not (budget and worst):
        return []
    events = worst.events
    if slot_s := budget.slot_s:
        rule = f"{duration(slot_s * budget.allowed)} lost in any {duration(slot_s * budget.window)}"
        held = f"{duration(slot_s * worst.charged)} lost of {duration(slot_s * events)} of traffic"
    else:
        rule = f"{plural(budget.allowed, 'NACK')} in any {budget.window:,} packets"
        held = f"{plural(worst.charged, 'charged NACK')} among {plural(events, 'packet')}"
    if run.tightest:
        rule += f", at {run.tightest}"
    where = (
        f"{held}, in the {duration(worst.last_s - worst.first_s)} up to {moment(worst.last_s)} UTC."
    )
    if worst.first_s < run.first_s:
        where += f" It begins {'before this period' if run.began_earlier else 'in an earlier run'}."
    details = [tag("p", where), worst_window(worst, budget)]
    return [
        _card("Loss budget", rule, figures.budget(budget)),
        _card("Worst window", worst_text(run.heard), *details)
        if worst.charged
        else _card("Worst window", worst_text(run.heard), tag("p", "Nothing was charged.")),
    ]


def _primary(run: Run, figures: Figures) -> Html:
    remark = f"{run.unheard:,} unheard · {plural(run.heard.jams, 'jam')}"
    return _card("Primary user", remark, figures.feedback(), traffic_table(run))


def _silences(run: Run, figures: Figures) -> Html:
    time_by_cause = sorted(run.causes.totals.items(), key=lambda pair: -pair[1].total_s)
    rows = [
        [
            tag(
                "span.keys",
                tag(f"span.fill.solid.{kind_of(cause)}", _MEANINGS.get(cause, cause), title=cause),
            ),
            f"{taken.count:,}",
            duration(taken.total_s),
            tag("span", duration(taken.longest_s), title=f"from {moment(taken.longest_at_s)} UTC"),
        ]
        for cause, taken in time_by_cause
        if kind_of(cause) != "active"
    ]
    causes = table(["Cause", "Times", "In all", "Longest"], rows) if rows else tag("p", "None.")
    chart = figures.silences(OBSERVING if run.observing else TRANSMITTING)
    return _card("Gaps in hearing" if run.observing else "Silences", "", chart, causes)


def _learning(run: Run, figures: Figures) -> list[Html]:
    curve = figures.uncertainty(run.widths_db.values()) or tag(
        "p", "There were too few probes to draw."
    )
    return [
        _card("Learning", f"width of the 90% intervals · {plural(run.probes, 'probe')}", curve),
        _card("Throughput", "log₂(1 + SNR), summed over the SUs", figures.throughput()),
    ]


def _secondaries(run: Run, figures: Figures) -> Html:
    rows = (
        [
            name,
            *_limit(su),
            *(
                "–" if dbm is None else fixed(dbm)
                for dbm in (su.mean_power_dbm, su.highest_power_dbm)
            ),
            fixed(su.max_power_dbm),
            percent(su.on_air, su.snapshots),
            fixed(su.rate_sum / su.snapshots, 2),
            percent(su.idle, su.snapshots),
        ]
        for name, su in run.sus.items()
    )
    headings = [
        "SU",
        "Last limit, dBm",
        "90% interval",
        "Mean power, dBm",
        "Highest",
        "Maximum",
        "On air",
        "Mean bit/s/Hz",
        "Idle",
    ]
    return _card(
        "Secondary users",
        "a limit is the power at which one SU alone makes the PU lose half its packets",
        tag("div.sus", *figures.limits(run.sus)),
        keys(
            ("line.limit", "limit"),
            ("fill.band", "90% interval"),
            ("line.power", "mean power on the air"),
            ("dashed.maximum", "maximum"),
        ),
        table(headings, rows),
        wide=True,
    )


def _limit(su: SuSummary) -> tuple[str, str]:
    limit, low, high = su.limit_dbm
    if limit is None:
        return "above its maximum", "–"
    ends = ("−∞" if low is None else fixed(low), "∞" if high is None else fixed(high))
    return fixed(limit), " to ".join(ends)
