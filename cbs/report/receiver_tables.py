"""A run's tables of the PU's traffic: in all, for each receiver, and for those not protected."""

from cbs.report.markup import Html, fixed, percent, table, tag
from cbs.report.summary import MOST_LISTED, Heard, Run
from cbs.station.status import Conditions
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


def _losses(*conditions: Conditions) -> list[str]:
    return [percent(seen.nacks, seen.packets) for seen in conditions]


def traffic_table(run: Run) -> Html:
    """Return all the protected traffic, with the SUs on and silent."""
    rows = [
        [
            label,
            *_losses(seen),
            fixed(run.heard_in[on] / seen.seconds) if seen.seconds else "–",
            f"{seen.packets:,}",
            f"{seen.nacks:,}",
        ]
        for label, on, seen in (("SUs on", True, run.sus_on), ("SUs silent", False, run.sus_silent))
        if not (on and run.observing)
    ]
    return table(["", "Lost", "Packets/s", "Packets", "NACKs"], rows)


def receivers_table(run: Run) -> Html:
    """Return a row for each protected receiver, with the SUs that it bound at the end."""
    rows = (
        [
            each.name,
            ", ".join(name for name, su in run.sus.items() if su.bound_by == each.name) or "–",
            worst_cell(each),
            *_losses(each.sus_on, each.sus_silent),
            f"{each.packets:,}",
            f"{each.jams:,}",
        ]
        for each in run.receivers[:MOST_LISTED]
    )
    return table(["Receiver", "Binds", "Worst window", *_LOSSES, "Packets", "Jams"], rows, prose=1)


def throughput_table(run: Run) -> Html:
    """Return a row for each receiver whose feedback showed airtime or rate."""
    rates = ("throughput_bps", "unaided_throughput_bps", "rate_bps", "unaided_rate_bps")
    rows = (
        [
            each.name,
            *(bit_rate(each.link.get(key)) for key in rates),
            *(percent(each.link.get(key, 0), key in each.link) for key in ("share", "least_share")),
        ]
        for each in run.receivers[:MOST_LISTED]
        if each.link
    )
    headings = ["Receiver", "Throughput", "Unaided", "Rate", "Unaided", "Kept", "Least kept"]
    return table(headings, rows)


def unprotected_table(run: Run) -> Html:
    """Return a row for each receiver that was heard and not protected."""
    rows = (
        [
            each.address or "unknown",
            each.transmitter or "any",
            *_losses(each.sus_on, each.sus_silent),
            f"{each.sus_on.packets + each.sus_silent.packets:,}",
        ]
        for each in run.unprotected
    )
    return table(["Address", "From", *_LOSSES, "Packets"], rows, prose=1)
