"""Other people's transmitters, against the truth files beside the recordings."""

import json

import numpy as np
import pytest

from cbs.links.fsk.framing import Framing
from cbs.links.fsk.modulator import modulate
from cbs.links.fsk.profiles import PROFILES, unscramble_homematic
from cbs.links.fsk.settings import FskSettings
from tests.links.fsk.air import feedback, frames, kinds, outcomes, pack, run
from tests.support import shared

NAMES = ["rwe_exchange", "homematic_exchange", "max_single_ack", "homematic_challenge_5msps"]


def read(path):
    part = {".ci8": np.int8, ".ci16": "<i2", ".cf32": "<f4"}[path.suffix]
    return np.fromfile(path, part).astype(np.float32).view(np.complex64)


def capture(name):
    truth = json.loads(shared(f"captures/fsk/{name}.truth.json").read_text())
    return truth, read(shared(f"captures/fsk/{truth['file']}"))


def decode(truth, samples, block=None, live=False, **keys):
    link = FskSettings(profile=truth["protocol"], **keys)
    return run(link.decoder(truth["sample_rate"], live=live), samples, block)


@pytest.mark.parametrize("name", NAMES)
def test_every_frame_is_found_however_the_samples_are_cut(name):
    truth, samples = capture(name)
    records = decode(truth, samples)
    bit = truth["sample_rate"] / 10_000
    for frame, true in zip(frames(records), truth["frames"], strict=True):
        assert frame.kind == true["type"].replace("aes_challenge", "other")
        assert frame.details["length"] == true["length"]
        assert frame.start_sample == pytest.approx(true["start_sample"], abs=bit / 2)
        # The truth's end is where the carrier drops, up to two bits after the CRC.
        assert frame.end_sample == pytest.approx(true["end_sample"] - bit, abs=1.5 * bit)
        assert frame.details["offset_hz"] == pytest.approx(true["cfo_hz"], abs=500)
        assert frame.details["source"] == true.get("src", true.get("address"))
    assert outcomes(records) == ["ack"] * truth["summary"]["ack_frames"]
    for block in (61, 4096, 100_003):
        assert decode(truth, samples, block) == records


@pytest.mark.parametrize("name", ["rwe_exchange", "homematic_exchange"])
def test_an_ack_carries_the_interval_of_the_frame_that_it_answers(name):
    truth, samples = capture(name)
    answered = [true["answers_start_sample"] for true in truth["frames"] if true["type"] == "ack"]
    starts = [event.data_start_sample for event in feedback(decode(truth, samples))]
    assert starts == pytest.approx(answered, abs=50)


@pytest.mark.parametrize(
    ("name", "receiver", "acks", "nacks"),
    [
        ("rwe_exchange", None, 8, 2),
        ("rwe_exchange", "78e289", 4, 1),
        ("rwe_exchange", "2b1e0a", 4, 0),
        ("rwe_exchange", "123456", 0, 0),
        # The first request is answered by an AES challenge, so it was not lost.
        ("homematic_exchange", "2b2996", 1, 0),
        ("homematic_exchange", "3101cc", 0, 0),
        ("max_single_ack", "037297", 1, 0),
    ],
)
def test_live_only_unanswered_frames_to_the_receiver_time_out(name, receiver, acks, nacks):
    heard = outcomes(decode(*capture(name), live=True, pu_receiver=receiver))
    assert (heard.count("ack"), heard.count("nack")) == (acks, nacks)


def test_the_real_frames_survive_noise_at_14_db():
    truth, samples = capture("homematic_exchange")
    weakest_rms = min(true["rms"] for true in truth["frames"])
    noise = np.random.default_rng(0).standard_normal(2 * len(samples)).view(complex)
    noisy = samples + noise * weakest_rms * np.sqrt(100 / 10**1.4 / 2)
    assert kinds(decode(truth, noisy)) == ["data", "other", "data", "ack"]


def test_framing_and_obfuscation_match_the_recorded_bytes():
    for true in capture("homematic_exchange")[0]["frames"]:
        payload = Framing(b"", whitening=False).unpack(bytes.fromhex(true["dewhitened_hex"]))
        assert unscramble_homematic(payload).hex() == true["plain_hex"][2:]


def test_the_modulator_follows_a_real_transmitter():
    truth, samples = capture("max_single_ack")
    payload = bytes.fromhex(truth["frames"][0]["dewhitened_hex"])[1:-2]
    ours = modulate(pack(payload, bytes.fromhex("c626c626")), 1e6, 9_993, 19e3)
    frequencies = [
        np.angle(x[10 : len(ours)] * x[: len(ours) - 10].conj()) for x in (ours, samples)
    ]
    assert np.corrcoef(frequencies)[0, 1] > 0.9


@pytest.mark.parametrize("profile", PROFILES)
def test_other_signals_hold_no_frame(profile):
    paths = [*shared("captures/zwave").glob("*.cf32"), *shared("captures/wifi").glob("*.ci16")]
    assert len(paths) > 10
    for path in paths:
        for rate_hz in (1e6, 20e6):
            assert run(FskSettings(profile=profile).decoder(rate_hz, live=True), read(path)) == []
