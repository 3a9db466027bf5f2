"""What may have been on the air, what was commanded, and what is known."""

import math

import pytest

from cbs.station.sus.timeline import Exposure, History, Spans


def exposed(*stretches):
    exposure = Exposure()
    exposure.end(0.0)
    for on_s, off_s in stretches:
        exposure.begin(on_s)
        exposure.end(off_s)
    return exposure


def test_all_the_time_before_the_start_counts_as_exposed():
    exposure = Exposure()
    exposure.begin(5.0)
    assert exposure.ongoing
    exposure.end(7.0)
    assert (exposure.ongoing, exposure.end_s) == (False, 7)
    assert exposure.overlaps(-1e9, -1e9)
    assert exposure.quiet_until_s(2.0, 8.0) == -math.inf


@pytest.mark.parametrize(
    ("start_s", "end_s", "overlaps"),
    [
        (1, 9.9, False),
        (1, 10, True),
        (9, 21, True),
        (20, 21, True),
        (20.1, 29.9, False),
        (35, 35, True),
        (40.1, 50, False),
    ],
)
def test_a_packet_that_only_touches_a_stretch_is_exposed(start_s, end_s, overlaps):
    assert exposed((10, 20), (30, 40)).overlaps(start_s, end_s) is overlaps


def test_a_stretch_never_ends_before_it_began():
    assert exposed((10, 5)).last_before(10) == (10, 10)
    assert exposed((10, 20), (30, 40)).last_before(29) == (10, 20)


def test_stretches_too_old_to_be_kept_count_as_exposed_throughout():
    stretches = [(2 * i, 2 * i + 1) for i in range(1, 513)]
    assert not exposed(*stretches[:-1]).overlaps(0.5, 1.5)
    assert exposed(*stretches).last_before(1.5) == (-math.inf, 3)
    assert exposed(*stretches).last_before(4.5) == (4, 5)


@pytest.mark.parametrize(("length_s", "until_s"), [(2, 42), (2.5, 30), (5, 30), (5.5, 10)])
def test_the_last_silence_of_a_length_is_found(length_s, until_s):
    assert exposed((10, 25), (30, 40)).quiet_until_s(length_s, 42) == until_s


def test_the_history_gives_the_powers_at_a_time_and_the_last_that_were_on():
    history = History()
    for now_s, power_mw in [(10, {"a": 1}), (20, {"a": 2}), (30, {})]:
        history.add(now_s, power_mw)
    times_s = (9, 19, 20, 30)
    assert [history.at(time_s) for time_s in times_s] == [{}, {"a": 1}, {"a": 2}, {}]
    assert [history.last_on(time_s) for time_s in times_s] == [{}, {"a": 1}, {"a": 2}, {"a": 2}]


def test_a_span_covers_only_a_packet_that_lies_wholly_inside_it():
    spans = Spans()
    assert spans.current is None
    spans.open({"a": 1}, 10)
    spans.close(20)
    spans.close(25)
    assert spans.current is None
    spans.open({"a": 2}, 30)
    assert spans.covering(10, 20).power_mw == {"a": 1}
    assert spans.covering(30, 1e9) is spans.current
    assert [spans.covering(*times_s) for times_s in [(9, 11), (19, 21), (29, 31)]] == [None] * 3
    spans.clear()
    assert (spans.covering(10, 20), spans.current) == (None, None)


def test_only_the_last_512_changes_and_spans_are_kept():
    history, spans = History(), Spans()
    for now_s in range(513):
        history.add(now_s, {"a": 1})
        spans.open({"a": 1}, now_s)
    assert (history.at(0), spans.covering(0, 0)) == ({}, None)
    assert history.at(1) == spans.covering(1, 1).power_mw == {"a": 1}
