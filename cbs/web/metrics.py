"""A status as Prometheus metrics. Labels hold names, addresses and fixed words, never free text."""

from collections.abc import Iterable, Iterator, Mapping
from operator import attrgetter
from typing import Any, get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cbs import __version__
from cbs.feedback.source import RadioStatus
from cbs.station.reasons import REASONS
from cbs.station.status import (
    AgentState,
    FeedbackStatus,
    PuActivity,
    State,
    Status,
    SuStatus,
    UnprotectedStatus,
)

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

Samples = float | Mapping[Any, float | None] | None
"""One value, or values by a label or a tuple of labels. None is left out."""


def exposition(status: Status | None) -> bytes:
    """Return the text to scrape. With no fresh status there are no figures: old ones would mislead."""
    registry = CollectorRegistry()
    registry.register(_Collector(status))
    return generate_latest(registry)


class _Collector(Collector):
    def __init__(self, status: Status | None) -> None:
        self._status = status

    def collect(self) -> Iterable[Metric]:
        status = self._status
        healthy = status is not None and status.healthy
        yield _family("healthy", "1 if /health answers 200.", healthy)
        yield _family("stale", "1 if the station's loop is not reporting.", status is None)
        if status:
            yield from _station(status)
            yield from _primary(status)
            yield from _pu_receivers(status)
            yield from _secondaries(status.sus)
            yield from _receiver(status.radio)


def _family(name: str, text: str, samples: Samples, *labels: str) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"cbs_{name}", text, labels=labels)
    for key, value in samples.items() if isinstance(samples, Mapping) else [((), samples)]:
        if value is not None:
            family.add_metric([key] if isinstance(key, str) else key, value)
    return family


def _station(status: Status) -> Iterator[Metric]:
    budget = status.budget
    about = (__version__, status.link, status.method or "", status.radio.driver)
    yield _family("info", "Always 1.", {about: 1}, "version", "link", "method", "driver")
    yield _family("uptime_seconds", "Time since this run began.", status.uptime_s)
    states = {state: state == status.state for state in get_args(State)}
    yield _family("state", "1 for the present state.", states, "state")
    reasons = {
        (key, str(reason.routine).lower()): key == status.reason for key, reason in REASONS.items()
    }
    yield _family("reason", "1 for the present reason for silence.", reasons, "reason", "routine")
    yield _family("budget_window_events", "Heard packets in a window.", budget.window)
    yield _family("budget_allowed_nacks", "Charged NACKs that a window may hold.", budget.allowed)
    yield _family("budget_reserve_nacks", "Those kept for packets in flight.", budget.reserve)
    yield _family("budget_spent_nacks", "Charged NACKs in this window.", budget.spent)
    yield _family("budget_worst_nacks", "The most in any window of this run.", budget.worst)
    yield _family("budget_slot_seconds", "If set, budgets count slots this long.", budget.slot_s)
    yield _family("probes_total", "Power vectors tried.", status.probes)
    yield _family("jams_total", "Times that the SUs silenced all feedback.", status.jams)
    yield _family("refused_messages_total", "Agents' messages refused.", status.refused_messages)


def _primary(status: Status) -> Iterator[Metric]:
    feedback = status.feedback
    counts = {"ack": feedback.acks, "nack": feedback.nacks, "unheard": feedback.unheard}
    yield _family("feedback_total", "Packets, by their feedback.", counts, "outcome")
    yield _family("feedback_age_seconds", "Time since the last ACK or NACK.", feedback.age_s)
    yield from _traffic("pu", {(): feedback})
    heard = {(each.address, each.transmitter): each for each in status.unprotected}
    yield from _traffic("unprotected", heard, "address", "transmitter")


def _traffic(
    prefix: str, seen: Mapping[Any, FeedbackStatus | UnprotectedStatus], *labels: str
) -> Iterator[Metric]:
    for name, field, text in (
        ("packets", "packets", "Packets heard of"),
        ("nacks", "nacks", "Packets lost"),
        ("listened_seconds", "seconds", "Time listened"),
    ):
        values = {
            (*key, sus): getattr(conditions, field)
            for key, each in seen.items()
            for sus, conditions in (("on", each.sus_on), ("silent", each.sus_silent))
        }
        text += ", with the SUs on or silent."
        yield _family(f"{prefix}_{name}_total", text, values, *labels, "sus")


def _pu_receivers(status: Status) -> Iterator[Metric]:
    receivers = status.receivers
    activities = {
        (each.name, key): key == each.activity for each in receivers for key in get_args(PuActivity)
    }
    yield _family("pu_receiver_activity", "1 for its activity.", activities, "receiver", "activity")
    for name, field, text in (
        ("allowed_nacks", "budget.allowed", "Charged NACKs that its window may hold."),
        ("spent_nacks", "budget.spent", "Charged NACKs in its window."),
        ("worst_nacks", "budget.worst", "The most in any of its windows of this run."),
        ("jams_total", "jams", "Times that the SUs silenced its feedback."),
        ("feedback_age_seconds", "feedback.age_s", "Time since its last ACK or NACK."),
    ):
        values = {each.name: attrgetter(field)(each) for each in receivers}
        yield _family(f"pu_receiver_{name}", text, values, "receiver")
    for name, field, text in (
        ("throughput_bps", "throughput_bps", "What it is delivered."),
        ("unaided_throughput_bps", "unaided_throughput_bps", "The same with the SUs silent."),
        ("rate_bps", "rate_bps", "The mean rate of its delivered packets."),
        ("unaided_rate_bps", "unaided_rate_bps", "The same with the SUs silent."),
        ("kept_ratio", "share", "What it keeps of its unaided throughput."),
    ):
        values = {each.name: getattr(each.throughput, field, None) for each in receivers}
        yield _family(f"pu_receiver_{name}", text, values, "receiver")
    yield from _traffic("pu_receiver", {(pu.name,): pu.feedback for pu in receivers}, "receiver")
    limits_dbm = {
        (each.name, su.name): limit_dbm
        for each in receivers
        for su, limit_dbm in zip(status.sus, each.limits_dbm, strict=False)
    }
    yield _family("pu_receiver_limit_dbm", "An SU's limit here.", limits_dbm, "receiver", "su")


def _secondaries(sus: list[SuStatus]) -> Iterator[Metric]:
    agents = {(su.name, state): state == su.agent for su in sus for state in get_args(AgentState)}
    yield _family("su_agent", "1 for the state of the SU's agent.", agents, "su", "state")
    binding = {(su.name, su.bound_by): 1 for su in sus if su.bound_by}
    yield _family("su_bound_by", "1 for the receiver that binds it.", binding, "su", "receiver")
    figures = [(su.name, _figures(su)) for su in sus]
    for name, text in _SU_FIGURES.items():
        yield _family(f"su_{name}", text, {su: values[name] for su, values in figures}, "su")


_SU_FIGURES = {
    "power_watts": "The power last confirmed.",
    "max_power_dbm": "The most that it may be commanded.",
    "ceiling_dbm": "Its ceiling, while it is held down after a jam.",
    "silent": "1 if it is known not to be transmitting.",
    "lease_left_seconds": "How long it may still transmit; +Inf until it confirms silence.",
    "limit_above_maximum": "1 if it is harmless at full power, and so has no limit.",
    "limit_dbm": "The power at which it alone makes the PU lose half its packets.",
    "limit_low_dbm": "The low end of the limit's 90% interval.",
    "limit_high_dbm": "The high end of the limit's 90% interval.",
    "rate_bps_per_hz": "log2(1 + SNR) of its own link, at its present power.",
}


def _figures(su: SuStatus) -> dict[str, float | None]:
    measurable = not su.above_maximum
    return {
        "power_watts": 0.0 if su.power_dbm is None else 10 ** (su.power_dbm / 10 - 3),
        "max_power_dbm": su.max_power_dbm,
        "ceiling_dbm": su.ceiling_dbm,
        "silent": su.silent,
        "lease_left_seconds": float("inf") if su.lease_left_s is None else su.lease_left_s,
        "limit_above_maximum": su.above_maximum,
        "limit_dbm": su.limit_dbm if measurable else None,
        "limit_low_dbm": su.limit_low_dbm if measurable else None,
        "limit_high_dbm": su.limit_high_dbm if measurable else None,
        "rate_bps_per_hz": su.rate_bps_per_hz,
    }


def _receiver(radio: RadioStatus) -> Iterator[Metric]:
    for name, text, value in (
        ("fault", "1 if the receiver reports a fault.", bool(radio.fault)),
        ("frequency_hertz", "Its centre frequency.", radio.frequency_hz),
        ("sample_rate_hertz", "Its stated sample rate.", radio.sample_rate_hz),
        ("measured_rate_hertz", "The rate at which samples come.", radio.measured_rate_hz),
        ("level_dbfs", "The mean power of the samples.", radio.level_dbfs),
        ("clipped_ratio", "The share of samples at full scale.", radio.clipped_share),
        ("gaps_total", "Breaks in the samples.", radio.gaps),
        ("bad_samples_total", "Samples that were not numbers.", radio.bad_samples),
        ("overflows_total", "Overflows that the driver reported.", radio.overflows),
        ("dropped_blocks_total", "Blocks dropped as backlog.", radio.dropped_blocks),
        ("reopens_total", "Times that the receiver was opened again.", radio.reopens),
    ):
        yield _family(f"receiver_{name}", text, value)
    unread = sum(radio.not_understood.values())
    yield _family("receiver_not_understood_total", "What was heard and could not be read.", unread)
