"""Adding a `snapshot` record to a summary."""

import math
import statistics

from cbs.journal.summary.checked import Snapshot
from cbs.journal.summary.context import Context
from cbs.journal.summary.time_by_cause import TRANSMITTING
from cbs.journal.summary.totals import Heard, Mean, Summary, SuSummary, Traffic

_PROBE_SPACING = 1.05


def add_snapshot(summary: Summary, context: Context, snapshot: Snapshot) -> None:
    """Add a snapshot. Of its running counts, only what is new since the last one is added."""
    summary.su_rate.add(sum(snapshot.rate_bps_per_hz))
    summary.probes += max(0, snapshot.probes - context.probes)
    context.probes = snapshot.probes
    _add_sus(summary, snapshot)
    for name, link in snapshot.throughput.items():
        heard = summary.receivers.setdefault(name, Heard())
        on_bps = link.throughput_bps if context.cause == TRANSMITTING else None
        for figure, value in (vars(link) | {"throughput_on_bps": on_bps}).items():
            if value is not None:
                heard.link.setdefault(figure, Mean()).add(value)
        heard.take_share(link.share)
    if snapshot.listened_s and context.listened_s:
        summary.listened_on_s += snapshot.listened_s[0] - context.listened_s[0]
        summary.listened_silent_s += snapshot.listened_s[1] - context.listened_s[1]
        for name, (on, silent) in snapshot.timed.items():
            heard, before = (
                summary.receivers.setdefault(name, Heard()),
                context.timed.get(name, (0, 0)),
            )
            heard.sus_on.rate_packets += on - before[0]
            heard.sus_silent.rate_packets += silent - before[1]
        context.listened_s, context.timed = snapshot.listened_s, snapshot.timed
    if snapshot.unprotected or context.unprotected:
        _add_unprotected(summary, context, snapshot)


def _add_sus(summary: Summary, snapshot: Snapshot) -> None:
    limits = list(
        zip(snapshot.limit_dbm, snapshot.limit_low_dbm, snapshot.limit_high_dbm, strict=True)
    )
    for index, (name, power_dbm) in enumerate(zip(snapshot.name, snapshot.power_dbm, strict=True)):
        seen = SuSummary(
            max_power_dbm=snapshot.max_power_dbm[index],
            limit_dbm=limits[index],
            bound_by=snapshot.bound_by[index] if snapshot.bound_by else None,
            snapshots=1,
            on_air=int(power_dbm is not None),
            idle=int(name in snapshot.idle),
            rate_sum=snapshot.rate_bps_per_hz[index],
            power_sum_mw=0.0 if power_dbm is None else 10 ** (power_dbm / 10),
            highest_power_dbm=power_dbm,
        )
        if summary.sus.setdefault(name, seen) is not seen:
            summary.sus[name].add(seen)
    if not snapshot.probes:
        return
    if (step := int(math.log(snapshot.probes, _PROBE_SPACING))) not in summary.widths_db:
        widths = [
            math.inf if low is None or high is None else round(high - low, 2)
            for limit, low, high in limits
            if limit is not None
        ]
        if widths:
            figures = (min(widths), statistics.median(widths), max(widths))
            summary.widths_db[step] = (snapshot.probes, *figures)


def _add_unprotected(summary: Summary, context: Context, snapshot: Snapshot) -> None:
    counts = {}
    for seen in snapshot.unprotected:
        key, on, silent = f"{seen.address} {seen.transmitter}", seen.sus_on, seen.sus_silent
        counts[key] = now = (on.packets, on.nacks, silent.packets, silent.nacks)
        new = [a - b for a, b in zip(now, context.unprotected.get(key, (0,) * 4), strict=True)]
        # Counts that fell began again: the station had dropped this receiver from its list.
        if any(new := list(now) if min(new) < 0 else new):
            heard = Heard(sus_on=Traffic(*new[:2]), sus_silent=Traffic(*new[2:]))
            summary.unprotected_at(key).add(heard)
    context.unprotected = counts
