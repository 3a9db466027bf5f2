import json
import math
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from cbs.feedback.source import RadioStatus
from cbs.station.reasons import REASONS
from cbs.web.metrics import exposition
from tests.support import ROOT
from tests.web.statuses import (
    AWKWARD,
    by_throughput,
    harmless,
    promtool,
    receiver,
    several,
    status,
    su,
    unprotected,
)

DEPLOY = ROOT / "deploy" / "prometheus"
FULL = status(sus=[su(ceiling_dbm=5.0), harmless()])


def samples(snapshot):
    """Return values by the metric's name and its labels' values."""
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(exposition(snapshot).decode())
        for sample in family.samples
    }


def test_values_are_those_of_the_status():
    found = samples(FULL)
    assert found["cbs_su_power_watts", "su1"] == pytest.approx(1e-4)  # -10 dBm
    expected = {
        ("cbs_healthy",): 1,
        ("cbs_state", "transmitting"): 1,
        ("cbs_state", "silent"): 0,
        ("cbs_budget_spent_nacks",): 4,
        ("cbs_budget_worst_nacks",): 7,
        ("cbs_feedback_total", "unheard"): 3,
        ("cbs_pu_nacks_total", "on"): 50,
        ("cbs_pu_packets_total", "silent"): 200,
        ("cbs_pu_listened_seconds_total", "silent"): 8,
        ("cbs_su_limit_low_dbm", "su1"): 1.5,
        ("cbs_su_limit_high_dbm", "su1"): 4.5,
        ("cbs_receiver_frequency_hertz",): 868.3e6,
        ("cbs_jams_total",): 0,
    }
    assert {key: found[key] for key in expected} == expected


def test_each_receiver_has_its_own_figures():
    found = samples(several())
    expected = {
        ("cbs_budget_spent_nacks",): 6,
        ("cbs_pu_receiver_spent_nacks", "phone"): 1,
        ("cbs_pu_receiver_activity", "idle", "phone"): 1,
        ("cbs_pu_receiver_activity", "idle", "laptop"): 0,
        ("cbs_pu_receiver_jams_total", "phone"): 2,
        ("cbs_pu_receiver_nacks_total", "phone", "on"): 50,
        ("cbs_pu_receiver_limit_dbm", "phone", "su1"): 9.5,
        ("cbs_pu_receiver_limit_dbm", "laptop", "su2"): None,
        ("cbs_su_bound_by", "phone", "su2"): 1,
        ("cbs_su_agent", "idle", "su2"): 1,
        ("cbs_unprotected_nacks_total", "a00009", "on", ""): 208,
        ("cbs_receiver_not_understood_total",): 12,
    }
    assert {key: found.get(key) for key in expected} == expected


def test_throughput_stands_beside_its_reference():
    found = samples(by_throughput())
    names = (
        "throughput_bps",
        "unaided_throughput_bps",
        "rate_bps",
        "unaided_rate_bps",
        "kept_ratio",
    )
    assert [found[f"cbs_pu_receiver_{name}", "pu"] for name in names] == [
        22.5e6,
        25e6,
        48e6,
        54e6,
        0.9,
    ]
    assert found["cbs_budget_slot_seconds",] == 1e-4


def test_every_reason_exists_before_it_happens():
    reasons = {key[1]: on for key, on in samples(status("muted")).items() if key[0] == "cbs_reason"}
    assert reasons == {reason: reason == "muted" for reason in REASONS}


def test_a_harmless_su_has_no_limit():
    limits = {k[0]: v for k, v in samples(FULL).items() if "limit" in k[0] and k[1] == "far"}
    assert limits == {"cbs_su_limit_above_maximum": 1}


def test_silence_is_zero_watts_and_an_endless_lease_is_infinite():
    found = samples(status(sus=[su(power_dbm=None, lease_left_s=None)]))
    assert found["cbs_su_power_watts", "su1"] == 0
    assert found["cbs_su_lease_left_seconds", "su1"] == math.inf


def test_awkward_names_stay_label_values_and_faults_stay_out():
    snapshot = status(sus=[su(name, fault="secret") for name in AWKWARD])
    assert [key[1] for key in samples(snapshot) if key[0] == "cbs_su_silent"] == AWKWARD
    assert b"secret" not in exposition(snapshot)


@pytest.mark.parametrize(
    "snapshot",
    [
        None,
        FULL,
        several(),
        by_throughput(),
        status(state="observing", method=None, sus=[], radio=RadioStatus()),
        status(
            sus=[su(name, lease_left_s=None) for name in AWKWARD],
            unprotected=[unprotected(*AWKWARD[:3:2])],
        ),
    ],
    ids=["stale", "full", "several", "throughput", "observing", "awkward"],
)
def test_promtool_accepts_the_metrics(snapshot):
    promtool("check", "metrics", input=exposition(snapshot))


def test_promtool_accepts_the_scrape_example_and_the_rules():
    promtool("check", "config", "--lint-fatal", DEPLOY / "prometheus.yml")
    promtool("check", "rules", "--lint-fatal", DEPLOY / "alerts.yml")


def test_the_rules_and_the_manual_name_the_real_metrics():
    real = {key[0] for key in samples(FULL) | samples(several()) | samples(by_throughput())}
    rules, manual = (DEPLOY / "alerts.yml").read_text(), (ROOT / "docs/monitoring.md").read_text()
    assert set(re.findall(r"\bcbs_\w+", rules)) <= real
    rows = re.findall(r"(?m)^\|`(cbs_\w*)`.*\|(.*)\|$", manual)
    assert {start + end for start, ends in rows for end in re.findall(r"\w+", ends)} == real
    alerts = re.findall(r"(?s)alert: (\w+).*?severity: (\w+)", rules)
    critical = {name for name, severity in alerts if severity == "critical"}
    assert set(re.findall(r"\bCbs\w+", manual)) == critical


def series(snapshot, growth, up=1):
    """Return two hours of this snapshot's real metrics. `growth` is per minute, by series."""
    lines = [line for line in exposition(snapshot).decode().splitlines() if line[0] != "#"]
    found = [{"series": 'up{job="cbs"}', "values": f"{up}+0x120"}]
    for name, value in (line.rsplit(" ", 1) for line in lines):
        labelled = name.replace("}", ',job="cbs"}') if "{" in name else f'{name}{{job="cbs"}}'
        found.append({"series": labelled, "values": f"{float(value)}+{growth.get(name, 0)}x120"})
    return found


def traffic(packets_on):
    """Return half a minute of each condition in every minute, with 500 packets in silence."""
    return {
        'cbs_pu_listened_seconds_total{sus="on"}': 30,
        'cbs_pu_listened_seconds_total{sus="silent"}': 30,
        'cbs_pu_packets_total{sus="on"}': packets_on,
        'cbs_pu_packets_total{sus="silent"}': 500,
    }


def others_traffic(lost_on):
    """Return 100 packets a minute in each condition for an unprotected receiver, 5 lost in silence."""
    labels = '{{address="a00009",sus="{}",transmitter=""}}'.format
    counts = {"packets": (100, 100), "nacks": (lost_on, 5)}
    return {
        f"cbs_unprotected_{name}_total{labels(sus)}": count
        for name, both in counts.items()
        for sus, count in zip(("on", "silent"), both, strict=True)
    }


def test_each_alert_fires_for_its_own_cause_alone(tmp_path):
    cases = [
        ([], series(FULL, traffic(490))),
        ([], series(status("budget", spent=10), {})),
        ([], series(status(state="observing", sus=[]), {})),
        (["CbsBudgetExceeded"], series(status(spent=11), {})),
        (["CbsBudgetExceeded"], series(status(receivers=[receiver("a"), receiver("b", 11)]), {})),
        ([], series(several(), others_traffic(12))),
        (["CbsUnprotectedHarmed"], series(several(), others_traffic(18))),
        ([], series(status("pu_idle", sus=[su(agent="idle")]), {})),
        (["CbsSilenceUnconfirmed", "CbsUnhealthy"], series(status("unconfirmed"), {})),
        (["CbsPrimarySlowed"], series(FULL, traffic(300))),
        (["CbsDown"], series(None, {})),
        (["CbsDown"], series(None, {}, up=0)[:1]),
        (["CbsUnhealthy"], series(status("no_samples"), {})),
        (["CbsNoFeedback"], series(status("no_feedback"), {})),
        (["CbsMuted"], series(status("muted", sus=[su(agent="muted")]), {})),
        (["CbsAgentUnusable"], series(status(sus=[su(), su("su2", agent="away")]), {})),
        (["CbsRepeatedJamming"], series(FULL, {"cbs_jams_total": 1})),
        (["CbsReceiverClipping"], series(status(radio=RadioStatus(clipped_share=0.01)), {})),
        (["CbsReceiverGaps"], series(FULL, {"cbs_receiver_gaps_total": 5})),
    ]
    rules = DEPLOY / "alerts.yml"
    tested = {name for names, _ in cases for name in names}
    assert tested == set(re.findall(r"alert: (\w+)", rules.read_text()))
    tests = [
        {
            "interval": "1m",
            "input_series": inputs,
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "70m",
                    "exp_samples": [{"labels": f'{{alertname="{n}"}}', "value": 1} for n in names],
                }
            ],
        }
        for names, inputs in cases
    ]
    # JSON is YAML.
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": [str(rules)], "tests": tests}))
    promtool("test", "rules", tmp_path / "test.yml")
