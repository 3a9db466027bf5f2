import json
import math

from hypothesis import given
from hypothesis import strategies as st

from cbs.web.live import Live, Snapshot
from tests.web.statuses import status, su


def fed(snapshot, seconds):
    live = Live()
    for step in range(4 * seconds):
        live.take(Snapshot(snapshot, step / 4))
    return live


def test_a_new_page_gets_the_last_five_minutes():
    update = json.loads(fed(status(), 400).update("", 400.0))
    assert [point["time_s"] for point in update["points"]] == [n / 4 for n in range(399, 1600)]
    assert update["points"][0]["sus"] == [["su1", -10.0, 3.0, 1.5, 4.5, 0.9]]
    assert (update["follows"], update["age_s"]) == (False, 0.25)


@given(st.lists(st.integers(0, 8), max_size=10))
def test_a_page_gets_each_point_once_however_it_polls(counts):
    live, cursor, seen, made = Live(), "", [], 0
    for count in counts:
        for _ in range(count):
            live.take(Snapshot(status(spent=made), made / 4))
            made += 1
        update = json.loads(live.update(cursor, made / 4))
        cursor = update["cursor"]
        seen += [point["spent"] for point in update["points"]]
    assert seen == list(range(made))


def test_a_cursor_from_another_run_or_from_nowhere_starts_afresh():
    live = fed(status(), 2)
    epoch = json.loads(live.update("", 2.0))["cursor"].partition("-")[0]
    other = json.loads(fed(status(), 1).update("", 1.0))["cursor"]
    for cursor in (other, "x", f"{epoch}--1", f"{epoch}-²", f"{epoch}-{'9' * 5000}"):
        update = json.loads(live.update(cursor, 2.0))
        assert (update["follows"], len(update["points"])) == (False, 8)


def test_many_sus_thin_the_history_but_do_not_shorten_it():
    many = status(sus=[su(f"su{index}") for index in range(256)])
    update = fed(many, 320).update("", 320.0)
    points = json.loads(update)["points"]
    assert points[-1]["time_s"] - points[0]["time_s"] == 300
    assert len(update) < 2e6


def test_it_turns_stale_after_three_seconds():
    live = Live()
    live.take(Snapshot(status(), 10.0))
    assert [live.health(now_s)[0] for now_s in (10.0, 12.9, 13.1)] == [True, True, False]


def test_an_observer_with_a_full_disk_says_so():
    live = fed(status(state="observing", healthy=False), 1)
    assert json.loads(live.health(1.0)[1])["reason"] == "journal"


def test_figures_that_json_lacks_become_null():
    live = fed(status(sus=[su(limit_dbm=math.nan, limit_high_dbm=math.inf)]), 1)
    update = json.loads(live.update("", 1.0), parse_constant=lambda word: word)
    assert update["points"][0]["sus"] == [["su1", -10.0, None, 1.5, None, 0.9]]
    assert update["status"]["sus"][0]["limit_high_dbm"] is None
