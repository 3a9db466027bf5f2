"""Snapshots to serve, and clients."""

import http.client
import shutil
import subprocess
from urllib.parse import urlsplit

from cbs.feedback.source import RadioStatus
from cbs.station.reasons import REASONS
from cbs.station.status import (
    BudgetStatus,
    Conditions,
    FeedbackStatus,
    ReceiverStatus,
    Status,
    SuStatus,
    ThroughputStatus,
    UnprotectedStatus,
)
from tests.support import require

AWKWARD = ["<script>document.title='run'</script>", "=1+1", "a\"b'c\\d\ne", "</style><img src=x>"]


def su(name="su1", **changes):
    usual = {
        "agent": "live",
        "fault": "",
        "power_dbm": -10.0,
        "max_power_dbm": 20.0,
        "ceiling_dbm": None,
        "silent": False,
        "lease_left_s": 0.9,
        "limit_dbm": 3.0,
        "limit_low_dbm": 1.5,
        "limit_high_dbm": 4.5,
        "above_maximum": False,
        "rate_bps_per_hz": 1.0,
    }
    return SuStatus(name=name, **usual | changes)


def harmless(name="far"):
    return su(name, limit_dbm=None, limit_low_dbm=23.5, limit_high_dbm=None, above_maximum=True)


def status(reason=None, spent=4, **changes):
    usual = {
        "uptime_s": 50.0,
        "link": "fsk",
        "method": "track",
        "state": "silent" if reason else "transmitting",
        "reason": reason,
        "reason_text": reason and REASONS[reason].text,
        "healthy": reason is None or REASONS[reason].routine,
        "budget": BudgetStatus(
            protection=0.9, window=100, allowed=10, reserve=3, spent=spent, worst=max(7, spent)
        ),
        "feedback": FeedbackStatus(
            acks=1148,
            nacks=52,
            unheard=3,
            charged=50,
            age_s=0.02,
            recent="aan-AANA",
            sus_on=Conditions(packets=1000, nacks=50, seconds=50.0),
            sus_silent=Conditions(packets=200, nacks=2, seconds=8.0),
        ),
        "sus": [su()],
        "radio": RadioStatus(
            driver="soapy",
            frequency_hz=868.3e6,
            sample_rate_hz=1e6,
            measured_rate_hz=1e6,
            level_dbfs=-30.0,
            spectrum_dbfs=[-70.0 + index % 7 for index in range(256)],
        ),
    }
    made = Status(**usual | changes)
    if not made.receivers:
        shared = {"budget": made.budget, "feedback": made.feedback}
        made.receivers = [ReceiverStatus(name="pu", activity="active", **shared)]
    return made


def receiver(name, spent=4, **changes):
    alone = status(spent=spent)
    usual = {"activity": "active", "budget": alone.budget, "feedback": alone.feedback}
    return ReceiverStatus(name=name, **usual | changes)


def unprotected(address="a00009", transmitter=""):
    return UnprotectedStatus(
        address=address,
        transmitter=transmitter,
        sus_on=Conditions(packets=400, nacks=208, seconds=50.0),
        sus_silent=Conditions(packets=100, nacks=1, seconds=8.0),
    )


def by_throughput():
    """Return a status whose budget is 380 ms in 3.8 s."""
    counts = {"window": 38_000, "allowed": 3800, "reserve": 1000, "spent": 1200, "worst": 2500}
    made = status(budget=BudgetStatus(protection=0.9, protects="throughput", slot_s=1e-4, **counts))
    made.receivers[0].throughput = ThroughputStatus(
        throughput_bps=22.5e6,
        rate_bps=48e6,
        unaided_throughput_bps=25e6,
        unaided_rate_bps=54e6,
        share=0.9,
    )
    return made


def several():
    """Return a status with two receivers, an idle SU, and a receiver that is not protected."""
    return status(
        spent=6,
        sus=[
            su("su1", bound_by="laptop", ceiling_dbm=5.0),
            su("su2", bound_by="phone", agent="idle", power_dbm=None),
        ],
        receivers=[
            receiver("laptop", 6, address="a00001", limits_dbm=[3.0, None]),
            receiver("phone", 1, address="a00002", limits_dbm=[9.5, 3.0], activity="idle", jams=2),
        ],
        tightest="laptop",
        unprotected=[unprotected()],
        radio=RadioStatus(not_understood={"802.11ax": 12}),
    )


def address(url):
    parts = urlsplit(url)
    return parts.hostname, parts.port


def fetch(url, path, method="GET", **headers):
    """Return the response, with its `.body`."""
    connection = http.client.HTTPConnection(*address(url), timeout=60)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        response.body = response.read()
        return response
    finally:
        connection.close()


def promtool(*words, **options):
    require(shutil.which("promtool"), "promtool")
    done = subprocess.run(["promtool", *words], capture_output=True, timeout=120, **options)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
