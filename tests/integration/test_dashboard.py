"""An operator watches `cbs demo` in a browser, mutes it, stops it, and reads its report."""

import csv
import subprocess

from tests.support import CBS, free_port, run_cbs, wait_for
from tests.web.browser import PHONE, chromium
from tests.web.statuses import fetch, promtool


def answers(url):
    try:
        return fetch(url, "/status").status == 200
    except ConnectionError:
        return False


def watch(browser, url, config):
    def says(state, reason=""):
        return browser.text("#state") == state and reason in browser.text("#reason")

    def changes(selector, expression="e.textContent"):
        before = browser.each(selector, expression)
        wait_for(lambda: browser.each(selector, expression) != before, f"{selector} to change")

    browser.open(url)
    wait_for(lambda: says("Transmitting"), "the SUs to transmit", timeout_s=120)
    assert len(browser.texts(".su")) == 5
    for selector in ("#sus-on", '[data-field="limit"]', '[data-field="power"]'):
        changes(selector)
    for selector in ("#spectrum path", "#recent path", "#budget-chart path", ".su path.limit"):
        changes(selector, "e.getAttribute('d')")
    assert not browser.overflows()
    promtool("check", "metrics", input=fetch(url, "/metrics").body)

    assert run_cbs("mute", "--config", config).returncode == 0
    wait_for(lambda: says("Silent", "An operator muted the SUs"), "the mute to show")
    wait_for(lambda: browser.texts('[data-field="power"]') == ["silent"] * 5, "the powers to end")
    assert browser.texts('[data-field="agent"]') == ["muted"] * 5
    assert fetch(url, "/health").status == 503
    browser.resize(PHONE)
    assert not browser.overflows()

    assert run_cbs("resume", "--config", config).returncode == 0
    wait_for(lambda: says("Transmitting"), "the SUs to resume")
    wait_for(lambda: fetch(url, "/health").status == 200, "health")
    assert browser.console() == []


def test_the_dashboard_and_the_report_of_a_demo(tmp_path):
    port, folder = free_port(), tmp_path / "demo"
    url = f"http://127.0.0.1:{port}/"
    words = [*CBS, "demo", "--seconds", "600", "--json", "--dir", folder, "--port", str(port)]
    with chromium(tmp_path / "profile") as browser:
        with subprocess.Popen(words, stdout=subprocess.DEVNULL) as demo:
            try:
                wait_for(lambda: answers(url) or demo.poll() is not None, "the demo", timeout_s=180)
                watch(browser, url, folder / "station.toml")
            finally:
                demo.terminate()
        wait_for(lambda: browser.text("#state") == "Stale", "the stop to show")
        # The browser itself logs each request that finds no server.
        assert [line for line in browser.console() if "net::ERR_" not in line] == []

        assert run_cbs("report", folder / "state", cwd=tmp_path).returncode == 0
        browser.open((tmp_path / "report.html").as_uri())
        assert browser.texts("figcaption") == [f"su{number}" for number in range(1, 6)]
        assert "an operator muted the SUs" in browser.texts("td")
        assert {"mute", "resume"} <= set(browser.texts("td"))
        assert browser.console() == []
        packets = browser.texts(".tiles dd")[0]

    events = csv.DictReader(run_cbs("export", folder / "state").stdout.splitlines())
    assert packets == f"{sum(event['outcome'] in ('ack', 'nack') for event in events):,}"
