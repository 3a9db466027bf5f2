"""A run's tables of the PU's traffic: in all, for each receiver, and for those not protected."""

from cbs.journal.summary.totals import Heard, Traffic
from cbs.report.markup import Html, fixed, percent, table, tag
from cbs.report.run import Run
from cbs.units import bit_rate, spent_of

_LOSSES = ["Lost, SUs on", "Lost, SUs silent"]


def worst_text(heard: Heard) -> str:
    """Return the worst window against its budget."""
    if not (heard.worst and heard.budget):
        return "–"
    return spent_of(heard.worst.charged, heard.budget.allowed, heard.budget.slot_s)


def worst_cell(heard: Heard) -> Html:
    """Return the same, marked if it is over the budget."""
    return tag("span.bad.toned" if heard.budget_used > 1 else "span", worst_text(heard))


def _losses(*conditions: Traffic) -> list[str]:
    return [percent(seen.nacks, seen.packets) for seen in conditions]


def traffic_table(run: Run) -> Html:
    """Return all the protected traffic, with the SUs on and silent."""
    heard = run.heard
    rows = [
        [
            label,
            *_losses(seen),
            "–" if (rate_hz := run.packets_per_s(heard, on)) is None else fixed(rate_hz),
            f"{seen.packets:,}",
            f"{seen.nacks:,}",
        ]
        for label, on, seen in (
            ("SUs on", True, heard.sus_on),
            ("SUs silent", False, heard.sus_silent),
        )
        if not (on and run.observing)
    ]
    return table(["", "Lost", "Packets/s", "Packets", "NACKs"], rows)


def receivers_table(run: Run) -> Html:
    """Return a row for each protected receiver, with the SUs that it bound at the end."""
    rows = (
        [
            name,
            ", ".join(su for su, seen in run.sus.items() if seen.bound_by == name) or "–",
            worst_cell(each),
            *_losses(each.sus_on, each.sus_silent),
            f"{each.packets:,}",
            f"{each.jams:,}",
        ]
        for name, each in run.receivers.items()
    )
    return table(["Receiver", "Binds", "Worst window", *_LOSSES, "Packets", "Jams"], rows, prose=1)


def throughput_table(run: Run) -> Html:
    """Return a row for each receiver whose feedback showed airtime or rate."""
    rates = (
        "throughput_bps",
        "throughput_on_bps",
        "unaided_throughput_bps",
        "rate_bps",
        "unaided_rate_bps",
    )
    rows = (
        [
            name,
            *(bit_rate(each.link_mean(key)) for key in rates),
            *(
                "–" if kept is None else percent(kept, 1)
                for kept in (each.link_mean("share"), each.least_share)
            ),
        ]
        for name, each in run.receivers.items()
        if each.link
    )
    headings = [
        "Receiver",
        "Throughput",
        "SUs on",
        "Unaided",
        "Rate",
        "Unaided",
        "Kept",
        "Least kept",
    ]
    return table(headings, rows)


def unprotected_table(run: Run) -> Html:
    """Return a row for each receiver that was heard and not protected."""
    rows = (
        [
            key.rpartition(" ")[0] or "unknown",
            key.rpartition(" ")[2] or "any",
            *_losses(each.sus_on, each.sus_silent),
            f"{each.packets:,}",
        ]
        for key, each in sorted(run.unprotected.items())
    )
    return table(["Address", "From", *_LOSSES, "Packets"], rows, prose=1)
