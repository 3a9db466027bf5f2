import json
import socket
import threading
from contextlib import ExitStack, closing, suppress

import pytest
from aiohttp.test_utils import make_mocked_request

from cbs.errors import BusyError, InputError
from cbs.station.reasons import REASONS
from cbs.station.status import Status
from cbs.web import limits, live
from cbs.web.routes import Routes
from cbs.web.server import Dashboard
from tests.support import wait_for
from tests.web.statuses import address, fetch, status, su


def exchange(url, request):
    """Send raw bytes, and return all that comes back until the server closes."""
    answer = b""
    with socket.create_connection(address(url), timeout=60) as client, suppress(ConnectionError):
        client.sendall(request)
        while more := client.recv(1 << 16):
            answer += more
    return answer


@pytest.fixture
def never_stale(monkeypatch):
    monkeypatch.setattr(live, "STALE_AFTER_S", 1e6)


pytestmark = pytest.mark.usefixtures("never_stale")


def test_status_is_the_latest_snapshot(dashboard):
    for spent in range(200):
        dashboard.publish(status(spent=spent))
    assert Status.model_validate_json(fetch(dashboard.url, "/status").body) == status(spent=199)


@pytest.mark.parametrize(
    ("reason", "code"), [(None, 200), ("budget", 200), ("muted", 503), ("no_samples", 503)]
)
def test_health_follows_the_station_and_gives_its_reason(dashboard, reason, code):
    dashboard.publish(status(reason))
    response = fetch(dashboard.url, "/health")
    assert response.status == fetch(dashboard.url, "/health", "HEAD").status == code
    assert json.loads(response.body) == {
        "healthy": code == 200,
        "reason": reason,
        "reason_text": reason and REASONS[reason].text,
    }
    assert fetch(dashboard.url, "/status").status == 200


def test_no_route_passes_old_figures_for_new(dashboard, monkeypatch):
    assert json.loads(fetch(dashboard.url, "/health").body)["reason"] == "starting"
    dashboard.publish(status())
    assert b"cbs_budget_spent_nacks 4" in fetch(dashboard.url, "/metrics").body
    monkeypatch.setattr(live, "STALE_AFTER_S", 0.0)
    for path in ("/health", "/status"):
        response = fetch(dashboard.url, path)
        assert (response.status, json.loads(response.body)["reason"]) == (503, "stale")
    lines = fetch(dashboard.url, "/metrics").body.decode().splitlines()
    assert [line for line in lines if line[0] != "#"] == ["cbs_healthy 0.0", "cbs_stale 1.0"]


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "PATCH", "OPTIONS"])
def test_it_is_read_only(dashboard, method):
    assert fetch(dashboard.url, "/status", method).status == 405


@pytest.mark.parametrize("path", ["/nothing", "/static/", "/static/../server.py", "/%ff%00"])
def test_only_its_own_files_are_served(dashboard, path):
    assert fetch(dashboard.url, path).status == 404


@pytest.mark.parametrize(
    ("host", "code"),
    [
        ("localhost", 200),
        ("LOCALHOST:9999", 200),
        ("127.0.0.1:1", 200),
        ("[::1]:8570", 200),
        ("station.example", 403),
        ("localhost.example:8570", 403),
        ("127.0.0.1.example", 403),
    ],
)
def test_on_loopback_a_foreign_host_header_is_refused(dashboard, host, code):
    dashboard.publish(status())
    for path in ("/", "/live", "/status", "/metrics", "/health"):
        assert fetch(dashboard.url, path, Host=host).status == code


def test_a_health_check_may_send_no_host(dashboard):
    dashboard.publish(status())
    assert exchange(dashboard.url, b"GET /health HTTP/1.0\r\n\r\n").startswith(b"HTTP/1.0 200")


def test_the_policy_allows_nothing_inline_or_from_elsewhere(dashboard):
    policy = fetch(dashboard.url, "/").getheader("Content-Security-Policy")
    rules = dict(rule.split(maxsplit=1) for rule in policy.split("; "))
    assert rules["default-src"] == rules["frame-ancestors"] == "'none'"
    assert set(rules.values()) <= {"'none'", "'self'", "'script'"}


def test_a_port_in_use_is_named(dashboard):
    with pytest.raises(BusyError, match=r"web\.bind is '127\.0\.0\.1:\d+', which is in use"):
        Dashboard("{}:{}".format(*address(dashboard.url)))


@pytest.mark.parametrize(
    "bind", ["", "8570", ":8570", "127.0.0.1:", "127.0.0.1:65536", "127.0.0.1:-1", "a\0b:0"]
)
def test_a_bad_address_is_bad_input(bind):
    with pytest.raises(InputError, match=r"web\.bind is .*expected") as caught:
        Dashboard(bind)
    assert not isinstance(caught.value, BusyError)


def test_closing_frees_the_port_and_the_thread_though_clients_hang(caplog):
    before = set(threading.enumerate())
    first = Dashboard("127.0.0.1:0")
    with socket.create_connection(address(first.url), timeout=60) as hanging:
        hanging.sendall(b"GET /sta")
        assert fetch(first.url, "/").status == 200
        first.close()
        first.close()
        first.publish(status())
        wait_for(lambda: set(threading.enumerate()) <= before, "the thread to end")
        with closing(Dashboard("{}:{}".format(*address(first.url)))) as second:
            assert fetch(second.url, "/").status == 200
    assert not caplog.records


def test_clients_that_hang_are_dropped_and_lock_nobody_out(dashboard):
    dashboard.publish(status(sus=[su(f"su{index}") for index in range(256)]))
    with ExitStack() as stack:
        idle = [
            stack.enter_context(socket.create_connection(address(dashboard.url), timeout=60))
            for _ in range(limits.MOST_CONNECTIONS + 10)
        ]
        assert fetch(dashboard.url, "/health").status == 200
        assert [client.recv(1) for client in idle[:10]] == [b""] * 10


def test_a_connection_gets_one_answer_however_much_it_asks(dashboard):
    request = b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n"
    assert exchange(dashboard.url, request * 20).count(b"HTTP/1.1 ") == 1


def test_an_oversized_request_is_dropped(dashboard):
    padding = b"".join(b"X-%d: %b\r\n" % (index, b"x" * 4000) for index in range(10))
    assert exchange(dashboard.url, b"GET / HTTP/1.1\r\nHost: localhost\r\n%b\r\n" % padding) == b""
    assert fetch(dashboard.url, "/").status == 200


@pytest.mark.parametrize(
    "request_bytes",
    [
        b"\x16\x03\x01\x02\x00\x01\r\n\r\n",  # A browser that was given https://.
        b"GET / HTTP/9.9\r\n\r\n",
        b"GET / HTTP/1.1\r\nHost: [\r\n\r\n",
        b"GET / HTTP/1.1\r\nHost: \xff\xfe\r\n\r\n",
        b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: x\r\n\r\n",
    ],
)
def test_malformed_requests_are_refused_and_not_logged(dashboard, caplog, request_bytes):
    assert exchange(dashboard.url, request_bytes)[8:11] == b" 40"
    assert fetch(dashboard.url, "/").status == 200
    assert not caplog.records


def test_endless_work_is_held_to_its_share_even_after_a_long_rest():
    allowance, now_s, used_s = limits.Allowance(0.0), 1000.0, 0.0
    assert allowance.rest_s(now_s, used_s) == 0
    for _ in range(10_000):
        now_s, used_s = now_s + 0.003, used_s + 0.003
        now_s += allowance.rest_s(now_s, used_s)
    assert used_s / (now_s - 1000) == pytest.approx(0.05, rel=0.01)


def test_light_work_never_waits():
    allowance = limits.Allowance(0.0)
    assert not any(allowance.rest_s(0.25 * step, 0.005 * step) for step in range(1000))


def test_the_server_asks_its_allowance_and_a_rest_does_not_hold_up_closing(monkeypatch):
    resting, before = threading.Event(), set(threading.enumerate())
    monkeypatch.setattr(limits.Allowance, "rest_s", lambda *_: resting.set() or 1e4)
    with closing(Dashboard("127.0.0.1:0")):
        wait_for(resting.is_set, "a rest")
    wait_for(lambda: set(threading.enumerate()) <= before, "the thread to end")


@pytest.mark.parametrize(
    "own_host", [None, "Station.example"], ids=["not loopback", "its own name"]
)
def test_other_host_headers_that_are_admitted(own_host):
    request = make_mocked_request("GET", "/", headers={"Host": "station.example:8570"})
    assert Routes(live.Live(), own_host).answer(request).status == 200
