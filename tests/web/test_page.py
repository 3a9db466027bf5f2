"""The dashboard's page and the report, in a real browser."""

import threading
from contextlib import closing, contextmanager

import pytest

from cbs.cli.main import main
from cbs.feedback.source import RadioStatus
from cbs.station.status import Conditions
from cbs.web.server import Dashboard
from tests.report.journals import Script
from tests.support import wait_for
from tests.web.browser import PHONE
from tests.web.statuses import (
    AWKWARD,
    address,
    by_throughput,
    harmless,
    receiver,
    several,
    status,
    su,
    unprotected,
)


@contextmanager
def publishing(dashboard, snapshot):
    """Publish as a station does."""
    done = threading.Event()

    def work():
        while not done.wait(0.1):
            dashboard.publish(snapshot)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def wait_for_state(browser, word):
    wait_for(lambda: browser.text("#state") == word, f"the page to say {word}")


def field(browser, name):
    return browser.texts(f'#sus [data-field="{name}"]')


def test_the_page_shows_the_figures(browser, dashboard):
    sus = [
        su(),
        harmless(),
        su("lost", agent="away", power_dbm=None, lease_left_s=None, limit_high_dbm=None),
        su("held", power_dbm=None, silent=True, lease_left_s=0.0, ceiling_dbm=-3.0),
    ]
    with publishing(dashboard, status(sus=sus)):
        browser.open(dashboard.url)
        wait_for_state(browser, "Transmitting")
    assert browser.text("#spent") == "4 of 10"
    assert browser.texts("#sus-on td") == ["5.0%", "20.0", "1,000"]
    assert browser.texts("#sus-silent td") == ["1.0%", "25.0", "200"]
    assert browser.text("#tuning") == "soapy · 868.3 MHz · 1 MS/s"
    assert field(browser, "power") == ["−10.0 dBm", "−10.0 dBm", "unknown", "none allotted"]
    assert field(browser, "limit")[:2] == ["3.0 dBm", "above its maximum"]
    assert field(browser, "interval")[:3] == [
        "1.5 to 4.5 dBm",
        "above 20 dBm",
        "1.5 to ∞ dBm",
    ]
    assert field(browser, "lease")[1:] == ["0.9 s left", "until it confirms silence", "none"]
    assert field(browser, "note") == ["Held below −3.0 dBm after a jam"]
    lines = browser.each("#sus path.limit", "e.getAttribute('d')")
    assert [bool(line) for line in lines] == [True, False, True, True]
    assert not any("NaN" in path for path in browser.each("path", "e.getAttribute('d')"))
    loaded = browser.each("html", "performance.getEntriesByType('resource').map((r) => r.name)")[0]
    assert all(name.startswith(dashboard.url) for name in loaded)
    assert browser.console() == []


def test_the_page_shows_each_receiver_and_which_binds_each_su(browser, dashboard):
    with publishing(dashboard, several()):
        browser.open(dashboard.url)
        wait_for_state(browser, "Transmitting")
    assert browser.text("#protection").startswith("tightest: laptop")
    assert browser.each(
        "#receivers tbody tr", "[...e.cells].map((c) => c.textContent).join('|')"
    ) == [
        "laptop|a00001|sending|5.0%|1.0%|1,200|6 of 10|7|0|3.0|> 20",
        "phone|a00002|idle|5.0%|1.0%|1,200|1 of 10|7|2|9.5|3.0",
    ]
    assert browser.each("#receivers .binding", "e.cellIndex") == [9, 10]
    assert browser.texts("#unprotected td") == ["a00009", "any", "52.0%", "1.0%", "500"]
    assert field(browser, "bound") == ["laptop", "phone"]
    assert field(browser, "power")[1] == "nothing to send"
    assert "802.11ax (12)" in browser.text("#not-understood")
    assert browser.console() == []


@pytest.mark.parametrize(
    ("activity", "reason", "words", "tone"),
    [
        ("idle", None, "idle for 7 s", "good"),
        ("unheard", "no_feedback", "not heard for 7 s", "bad"),
    ],
)
def test_an_idle_pu_is_told_from_one_that_is_not_heard(
    browser, dashboard, activity, reason, words, tone
):
    snapshot = status(reason)
    snapshot.receivers[0].activity, snapshot.feedback.age_s = activity, 7.0
    with publishing(dashboard, snapshot):
        browser.open(dashboard.url)
        wait_for(lambda: browser.text("#heard") == words, words)
        assert tone in browser.each("#banner", "e.className")[0]
        assert ("is idle" in browser.text("#reason")) == (activity == "idle")
    assert browser.texts("#receivers, #unprotected, .several") == []


def test_a_budget_of_throughput_is_shown_as_time(browser, dashboard):
    with publishing(dashboard, by_throughput()):
        browser.open(dashboard.url)
        wait_for_state(browser, "Transmitting")
    assert browser.texts("#protection, #spent, #window, #worst") == [
        "protects 90% of throughput",
        "120 of 380 ms",
        "lost in the last 3.8 s of traffic",
        "Worst window: 250 ms. Kept in reserve: 100 ms.",
    ]
    rates = [f"{mbps} Mbit/s" for mbps in (22.5, 25, 48, 54)]
    assert browser.texts("#throughput td") == ["pu", *rates, "90.0%"]
    assert browser.console() == []


def test_free_text_stays_text_and_fits_a_phone(browser, dashboard):
    texts = [*AWKWARD, "w" * 300]
    sus = [su(text[:40], agent="fault", fault=text) for text in texts]
    snapshot = status("no_samples", sus=sus, radio=RadioStatus(fault="".join(texts)))
    snapshot.unprotected = [unprotected(text, text) for text in texts]
    snapshot.receivers = [receiver(t, address=t, limits_dbm=[0] * len(sus)) for t in texts]
    with publishing(dashboard, snapshot):
        browser.open(dashboard.url, PHONE)
        wait_for_state(browser, "Silent")
        assert "run `cbs doctor`" in browser.text("#reason")
    assert field(browser, "name") == [text[:40] for text in texts]
    assert field(browser, "note") == browser.texts("#unprotected td:first-child") == texts
    assert browser.text("#radio-fault") == "".join(texts)
    assert browser.each("body script, img", "e.tagName") == []
    assert not browser.overflows()
    assert browser.console() == []


def test_an_observer_has_no_budget_and_no_sus(browser, dashboard):
    snapshot = status(state="observing", method=None, sus=[], radio=RadioStatus())
    snapshot.feedback.sus_on = snapshot.feedback.sus_silent = Conditions()
    snapshot.feedback.age_s = None
    browser.open(dashboard.url)
    wait_for_state(browser, "Starting")
    with publishing(dashboard, snapshot):
        wait_for_state(browser, "Observing")
    assert browser.texts("h2") == ["Primary user", "Receiver"]
    assert browser.texts("#sus-silent td") == ["–", "–", "0"]
    assert browser.console() == []


def test_the_last_of_256_sus_is_drawn_when_scrolled_to(browser, dashboard):
    with publishing(dashboard, status(spent=11, sus=[su(f"su{n}") for n in range(256)])):
        browser.open(dashboard.url)
        wait_for(lambda: "over the budget" in browser.text("#reason"), "the verdict")
        browser.each(".su:last-child", "e.scrollIntoView()")
        line = ".su:last-child path.limit"
        wait_for(lambda: any(browser.each(line, "e.getBBox().width")), "a line")
    assert len(field(browser, "name")) == 256
    assert browser.console() == []


def test_a_hung_loop_shows_as_stale_and_a_new_run_is_picked_up(browser, dashboard):
    with publishing(dashboard, status()):
        browser.open(dashboard.url)
        wait_for_state(browser, "Transmitting")
    wait_for_state(browser, "Stale")
    assert browser.console() == []
    dashboard.close()
    with (
        closing(Dashboard("{}:{}".format(*address(dashboard.url)))) as restarted,
        publishing(restarted, status("listening", sus=[su("other")])),
    ):
        wait_for_state(browser, "Silent")
    assert field(browser, "name") == ["other"]


@pytest.mark.parametrize("text", AWKWARD[:1] + AWKWARD[2:])
def test_a_report_keeps_a_journals_text_as_text_and_fits_a_phone(browser, tmp_path, text):
    script = Script().start(config={"link": {"name": text}}).state(text)
    for probes in (1, 50):
        script.hear("AANaa" * 4).snapshot(su(text), harmless(), probes=probes)
    script.add("operator", action=text, su=text, error=text * 9).stop()
    folder = tmp_path / "<b>&amp;"
    folder.mkdir()
    assert main(["report", str(script.save(folder)), "--out", str(tmp_path / "r.html")]) == 0
    browser.open((tmp_path / "r.html").as_uri(), PHONE)
    assert browser.texts("figcaption") == [text, "far"]
    assert f"{text} {text}, refused: {text * 9}" in browser.texts("td")
    assert text in browser.texts("td .keys")
    assert "<b>&amp;" in browser.driver.title
    assert browser.each("script, img, b", "e.tagName") == []
    assert browser.each("html", "performance.getEntriesByType('resource').length") == [0]
    assert not browser.overflows()
    assert browser.console() == []
