"""The tables of `cbs export` that are made of summaries, and so reach back furthest."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from cbs.journal.summary.totals import Summary

_LINK_KEYS = (
    "throughput_bps",
    "throughput_on_bps",
    "unaided_throughput_bps",
    "rate_bps",
    "unaided_rate_bps",
    "share",
)


class SummaryTable(NamedTuple):
    """Its columns follow `seconds`, the length of the summary."""

    columns: Sequence[str]
    rows: Callable[[Summary], Iterator[Sequence[Any]]]


def _receivers(summary: Summary) -> Iterator[Sequence[Any]]:
    for name, heard in summary.receivers.items():
        on, silent, budget = heard.sus_on, heard.sus_silent, heard.budget
        yield [
            name,
            *(on.packets, on.nacks, summary.packets_per_s(heard, sus_on=True)),
            *(silent.packets, silent.nacks, summary.packets_per_s(heard, sus_on=False)),
            heard.jams,
            heard.worst and heard.worst.charged,
            *((budget.allowed, budget.window, budget.slot_s) if budget else [None] * 3),
            *map(heard.link_mean, _LINK_KEYS),
            heard.least_share,
        ]


def _sus(summary: Summary) -> Iterator[Sequence[Any]]:
    for name, su in summary.sus.items():
        means = (total / su.snapshots for total in (su.on_air, su.idle, su.rate_sum))
        powers_dbm = (su.mean_power_dbm, su.highest_power_dbm, su.max_power_dbm)
        yield [name, *means, *powers_dbm, *su.limit_dbm, su.bound_by]


def _reasons(summary: Summary) -> Iterator[Sequence[Any]]:
    for cause, taken in summary.causes.totals.items():
        yield [cause, taken.count, taken.total_s, taken.longest_s]


SUMMARY_TABLES = {
    "receivers": SummaryTable(
        (
            "receiver",
            *("packets_on", "nacks_on", "packets_per_s_on"),
            *("packets_silent", "nacks_silent", "packets_per_s_silent"),
            *("jams", "worst_window", "allowed", "window", "slot_s"),
            *_LINK_KEYS,
            "least_share",
        ),
        _receivers,
    ),
    "sus": SummaryTable(
        (
            *("su", "on_air_share", "idle_share", "rate_bps_per_hz"),
            *("mean_power_dbm", "highest_power_dbm", "max_power_dbm"),
            *("limit_dbm", "limit_low_dbm", "limit_high_dbm", "bound_by"),
        ),
        _sus,
    ),
    "reasons": SummaryTable(("reason", "times", "total_s", "longest_s"), _reasons),
}
