"""Other people's transmitters, and an ideal receiver's loss curve."""

import json

import numpy as np
import pytest

from tests.links.wifi import air
from tests.support import run_cbs, shared

ACCESS_POINT, STATION = "e8:de:27:90:6e:42", "98:5f:d3:c7:06:27"
KINDS = {"qos_data": "data", "probe_resp": "other"}


@pytest.mark.parametrize("rate_hz", [20e6, 30.72e6])
@pytest.mark.parametrize("name", air.CAPTURES)
def test_every_frame_is_found_even_with_its_short_training_cut_and_no_other(name, rate_hz):
    samples, truth = air.capture(name)
    ratio = rate_hz / 20e6
    frames = air.frames(
        air.decode(samples if ratio == 1 else air.resampled(samples, ratio), rate_hz)
    )
    for frame, true in zip(frames, truth, strict=True):
        assert frame.kind == KINDS.get(true["type"], true["type"])
        assert frame.start_sample / ratio == pytest.approx(true["start_sample"], abs=5)
        assert frame.end_sample / ratio == pytest.approx(true["end_sample"], abs=5)
        keys = "receiver", "transmitter", "sequence", "bitmap", "length", "rate_mbps"
        true.setdefault("seq", true.get("ba_start_seq"))
        true_keys = "ra", "ta", "seq", "ba_bitmap", "length", "rate_mbps"
        assert [*map(frame.details.get, keys)] == [*map(true.get, true_keys)]


def test_the_only_nack_is_the_retransmission_of_3484():
    nacks = [
        (name, event.details["sequence"], event.start_sample, event.data_start_sample)
        for name in air.CAPTURES
        for event in air.feedback(air.decode(air.capture(name)[0]))
        if event.outcome == "nack"
    ]
    assert nacks == [("conducted_11n_65mbps", 3484, 15117, 13981)]


def test_a_real_cumulative_bitmap_counts_each_packet_once():
    events = air.feedback(air.decode(air.capture("conducted_11n_65mbps")[0]))
    # The last bitmap has 47 bits set, from 1388.
    assert [e.details["sequence"] for e in events if e.outcome == "ack"] == [*range(1388, 1435)]


def test_addresses_pick_one_direction_of_a_real_link():
    samples, _ = air.capture("radiated_11n_6.5mbps")
    events = air.feedback(air.decode(samples, pu_transmitter=ACCESS_POINT, pu_receiver=STATION))
    assert [(e.outcome, e.details["sequence"]) for e in events] == [
        ("ack", sequence) for sequence in range(933, 938)
    ]


def test_real_acks_survive_at_12_db():
    assert air.surviving_acks(12, 2, np.random.default_rng(0)) >= 0.98


@pytest.mark.parametrize(
    ("rate", "mcs", "length"),
    [(6, 0, 32), (6, 0, 1458), ((3, False), 3, 1458), ((7, True), 7, 1458)],
)
def test_loss_is_that_of_an_ideal_receiver_within_a_few_decibels(rate, mcs, length):
    ideal_db, rng = air.snr_at(*air.ideal_loss(mcs, length)), np.random.default_rng(0)
    assert air.loss(rate, length, ideal_db + 2.5, 100, rng) < 0.1
    assert air.loss(rate, length, ideal_db - 0.5, 100, rng) > 0.1


def test_the_command_lists_frames_and_feedback_and_surveys_links():
    words = ["decode", shared("captures/wifi/conducted_11n_65mbps.ci16"), "--link", "wifi"]
    words += ["--sample-rate", "20e6"]
    keys = ["--set", f"pu_transmitter={ACCESS_POINT.upper()}", "--set", f"pu_receiver={STATION}"]
    lines = [json.loads(line) for line in run_cbs(*words, *keys, "--json").stdout.splitlines()]
    assert sum(line["record"] == "frame" for line in lines) == 19
    assert [line["outcome"] for line in lines if line["record"] == "feedback"] == ["nack"]
    assert f'pu_receiver = "{STATION}"' in run_cbs(*words, "--survey").stdout
