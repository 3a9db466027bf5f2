"""Weighing like events together must come to the same as taking them one by one."""

import json
import random

import numpy as np
import pytest
import zmq

from cbs import InputError, Learner
from cbs.daemon.feed import Feed
from cbs.feedback.events import Event
from cbs.policy.budget import Budget
from cbs.station.pu.runs import runs_of
from cbs.station.pu.tally import Tally
from cbs.station.records import Record
from cbs.station.sus.timeline import Span
from tests.support import free_port


@pytest.mark.parametrize("seed", range(5))
def test_runs_hold_every_event_in_order_and_only_like_ones(seed):
    rng, events, end_s = random.Random(seed), [], 0.0
    spans = [None, Span({"a": 1.0}, 0.0), Span({"a": 1.0}, 0.0)]
    for _ in range(500):
        end_s += rng.choice([0, 0, 0, 0.001, 0.001, 0.03])
        outcome, receiver = rng.choice(["ack"] * 9 + ["nack"]), rng.choice("aaaaaaaab")
        events.append(Event(outcome, end_s - 0.001, end_s, rng.random() > 0.05, False, receiver))

    def place(event):
        return event.end_s % 0.2 > 0.05, spans[int(event.end_s * 20) % 3]

    runs = list(runs_of(events, place, 0.02))
    assert [event for run in runs for event in run.events] == events
    assert len(runs) < 350
    for run in runs:
        times = [(start_s, end_s) for start_s, end_s, count in run.replies for _ in range(count)]
        assert times == [(each.start_s, each.likely_end_s) for each in run.events]
        assert len({(each.receiver, each.timed) for each in run.events}) == 1
        assert np.all(np.diff([each.end_s for each in run.events]) <= 0.02)
        for event in run.events:
            exposed, span = place(event)
            assert (event.outcome, exposed, id(span)) == (run.outcome, run.exposed, id(run.span))


def test_a_budget_and_a_tally_count_the_last_window():
    rng, budget, tally, events = random.Random(0), Budget(0.5, 20), Tally(20), []
    for _ in range(300):
        has_it, count = rng.random() < 0.4, rng.choice([1, 1, 2, 7, 45])
        budget.record(has_it, count)
        tally.add(has_it, count)
        events += [has_it] * count
        assert budget.spent == tally.count == sum(events[-20:])


@pytest.mark.parametrize("method", ["track", "bisect"])
def test_a_count_teaches_what_so_many_events_do(method):
    together, apart = (Learner([20.0, 20.0], method=method) for _ in range(2))
    for power_mw, ack, count in [([1, 2], True, 1500), ([9, 2], False, 3), ([9, 2], True, 2)]:
        together.learn(power_mw, ack, count=count)
        for _ in range(count):
            apart.learn(power_mw, ack)
    assert together.limits_dbm == pytest.approx(apart.limits_dbm)


@pytest.mark.parametrize("count", [0, -1, 1.5, True, "2", 10**8])
def test_a_bad_count_is_refused(count):
    with pytest.raises(InputError, match="count is"):
        Learner([20.0]).learn([1.0], True, count=count)


def test_the_feed_gives_a_message_for_each_ack_and_nack():
    address = f"tcp://127.0.0.1:{free_port()}"
    feed = Feed(address)
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.subscribe(b"")
        subscriber.connect(address)
        while not subscriber.poll(10):
            feed.publish_records([Record("state", 0.0, {})])
        given = [("ack", 3), ("jam", 2), ("nack", 2)]
        feed.publish_records(
            [Record("feedback", 0.0, {"outcome": o, "count": n}) for o, n in given]
        )
        messages = []
        while len(messages) < 6:
            topic, message = subscriber.recv_multipart()
            messages += [json.loads(message)] * (topic == b"feedback")
    feed.close()
    expected = [("ack", None)] * 3 + [("jam", 2)] + [("nack", None)] * 2
    assert [(each["outcome"], each.get("count")) for each in messages] == expected
    assert [each["seq"] for each in messages] == [1, 2, 3, 4, 5, 6]
