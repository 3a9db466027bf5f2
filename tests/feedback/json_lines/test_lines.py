"""Lines to feedback, with the clocks under the test's control."""

import json
import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.feedback.events import Event, FeedbackBatch
from cbs.feedback.json_lines.decoder import MAX_LINES_PER_S, LineDecoder
from cbs.feedback.json_lines.line import Line, lines_of
from cbs.links.base import Transmission
from tests.support import ROOT

UNIX_S = 1_767_225_600.0
"""When the station's clock reads 0."""
DELAY_S, LATENCY_S, MAX_LAG_S = 0.02, 0.002, 0.05


def text(seq, time_s, **fields):
    times = {key: UNIX_S + fields[key] for key in ("start_s", "end_s") if key in fields}
    line = {"version": 1, "seq": seq, "time_s": UNIX_S + time_s, **fields, **times}
    return json.dumps(line).encode() + b"\n"


@pytest.fixture
def decoder():
    return LineDecoder(DELAY_S, LATENCY_S, MAX_LAG_S)


def take(decoder, data, now_s):
    return decoder.decode(data, now_s, UNIX_S + now_s)


def test_a_packet_lands_on_our_clock_widened_by_the_latency(decoder):
    sent = {"airtime_s": 0.001, "rate_bps": 1e6, "size_bytes": 125}
    line = text(0, 10, outcome="NACK", receiver="0xAB", start_s=9.99, end_s=9.991, extra=1, **sent)
    batch = take(decoder, b"\xef\xbb\xbf" + line.replace(b"\n", b"\r\n\r\n"), 10.004)
    start_s, end_s = pytest.approx(9.988, abs=1e-6), pytest.approx(9.993, abs=1e-6)
    assert batch.events == [
        Event(
            "nack",
            start_s,
            end_s,
            receiver="0xab",
            sent=Transmission(**sent),
            slack_s=pytest.approx(LATENCY_S),
        )
    ]
    assert batch.through_s == pytest.approx(10, abs=1e-6)
    assert decoder.fault(10.5) == ""
    assert "sends nothing" in decoder.fault(11.1)


@pytest.mark.parametrize(
    ("time_s", "more", "fault"),
    [(9.9, {}, "0.100 s ago"), (10.01, {}, "0.010 s from now"), (10, {"gap": True}, "cannot hear")],
)
def test_a_line_that_is_not_of_the_present_is_charged_and_earns_no_lease(
    time_s, more, fault, decoder
):
    batch = take(decoder, text(0, time_s, outcome="nack", start_s=time_s - 0.001, **more), 10)
    (event,) = batch.events
    assert (batch.through_s, event.timed, event.end_s) == (None, False, 10)
    assert event.start_s <= min(time_s - 0.001, 10 - MAX_LAG_S)
    assert fault in decoder.fault(10)
    assert take(decoder, text(1, 10.02), 10.02).through_s


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (text(2, 10), "seq 2 after 0"),
        (text(0, 10), "seq 0 after 0"),
        (text(1, 10, outcome="ack", start_s=9.9, end_s=9.95), "0.050 s after its end"),
        (text(1, 10, outcome="ack"), "start_s is missing"),
        (text(1, 10, result="nack", start_s=9.99), "outcome is missing"),
        (text(1, 10, outcome="ack", start_s=11), "start_s is after"),
        (text(1, 10, outcome="lost", start_s=10), "outcome is 'lost'; expected 'ack', 'nack'"),
        (text(1, 10, version=2), "version is 2; expected 1"),
        (text(1, math.nan), "time_s is nan"),
        (text(1, 10, receiver=17921), "receiver is 17921"),
        (text(1, 10, rate_bps=-1), "rate_bps is -1"),
        (text(1, 10, note="x" * 4096), "over 4096 bytes"),
        (b'{"version": 1}\n', "seq is missing"),
        (b"[" * 4000 + b"\n", "expected one JSON object"),
        (text(1, 10).decode().encode("utf-16") + b"\n", "in UTF-8"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_feedback_that_may_have_been_missed_is_a_second_of_deafness(data, fault, decoder):
    assert take(decoder, text(0, 9.99), 9.99).through_s
    assert take(decoder, data, 10).through_s is None
    assert fault in decoder.fault(10)
    seq = json.loads(data)["seq"] + 1 if "after" in fault else 2
    assert take(decoder, text(seq, 10.9), 10.9).through_s is None
    assert take(decoder, text(seq + 1, 11.01), 11.01).through_s
    assert (decoder.gaps, decoder.fault(11.01)) == (1, "")


def test_whole_numbers_may_have_a_point(decoder):
    batch = take(decoder, text(7.0, 10, outcome="ack", start_s=10, size_bytes=1500.0), 10)
    assert (batch.events[0].sent.size_bytes, decoder.refused) == (1500, 0)
    take(decoder, text(8.5, 10), 10)
    assert "seq is 8.5" in decoder.fault(10)


def test_a_flood_and_an_endless_line_are_refused_unread(decoder):
    take(decoder, text(0, 10), 10)
    decoder._lines = MAX_LINES_PER_S - 1
    batch = take(
        decoder, b"".join(text(1 + i, 10, outcome="ack", start_s=10) for i in range(9)), 10
    )
    assert (len(batch.events), batch.through_s, decoder.refused) == (1, None, 8)
    for _ in range(100):
        assert take(decoder, b"x" * 65536, 20) is None
    assert len(decoder.unfinished_line) < 5000
    assert take(decoder, b"\n", 20).through_s is None


@given(st.lists(st.integers(0, 200), max_size=20), st.binary(max_size=40))
def test_any_cuts_give_the_same_events_and_any_bytes_no_error(sizes, junk):
    data = b"".join(text(i, 10, outcome="ack", start_s=9.99) for i in range(5)) + junk + b"\n"
    whole = take(LineDecoder(DELAY_S, LATENCY_S, MAX_LAG_S), data, 10).events
    decoder, events = LineDecoder(DELAY_S, LATENCY_S, MAX_LAG_S), []
    for size in [*sizes, len(data)]:
        batch, data = take(decoder, data[:size], 10), data[size:]
        events += batch.events if batch else []
    assert len(whole) == 5
    assert events == whole


@pytest.mark.parametrize("through_s", [4.99, None])
def test_a_batch_survives_the_trip_between_two_stations(through_s):
    sent = Transmission(0.001, 6e6, 750, repeat=True)
    kept = [
        Event("ack", 4.97, 4.98, blind=True, receiver="a", transmitter="b", sent=sent),
        Event("nack", -math.inf if through_s is None else 4.97, 4.98),
        Event("unheard", 4.97, 4.98, blind=True),
    ]
    lines = lines_of(
        FeedbackBatch([*kept, Event("unheard", 4.97, 4.98)], through_s), 5, UNIX_S + 10
    )
    data = "".join(json.dumps({"version": 1, "seq": i, **f}) + "\n" for i, f in enumerate(lines))
    batch = take(LineDecoder(DELAY_S, 0, MAX_LAG_S), data.encode(), 10)
    assert batch.through_s == (through_s and pytest.approx(9.99))
    for got, event in zip(batch.events, kept, strict=True):
        assert (got.outcome, got.blind, got.receiver, got.sent) == (
            event.outcome,
            event.blind,
            event.receiver,
            event.sent,
        )
        assert got.timed == (through_s is not None)
        assert got.start_s < 9.971 < 9.979 < got.end_s


def test_the_manual_has_every_field_and_valid_examples():
    page = (ROOT / "docs/links.md").read_text().split("## Another program")[1]
    assert [name for name in Line.model_fields if f"`{name}`" not in page] == []
    examples = re.search(r"```json\n(.*?)```", page, re.DOTALL)[1].encode()
    batch = take(LineDecoder(DELAY_S, LATENCY_S, MAX_LAG_S), examples, 0.025)
    assert [(event.outcome, event.timed) for event in batch.events] == [("nack", True)]
