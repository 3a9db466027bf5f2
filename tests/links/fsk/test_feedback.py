"""The feedback rules of each profile, from samples."""

import numpy as np
import pytest

from cbs.links.fsk.settings import FskSettings
from tests.links.fsk.air import ACK, DATA, NACK, Air, feedback, frames, kinds, outcomes

AIR = Air(80e3)
RECEIVER, SENDER, OTHER = "78e289", "2b1e0a", "1b6033"


def play(*script, profile="generic", **keys):
    """Decode a script of payloads, and of pauses in seconds."""
    sync = FskSettings(profile=profile).framing.sync_word
    parts = [AIR.frame(step, sync) if isinstance(step, bytes) else AIR.gap(step) for step in script]
    return AIR.decode(*parts, profile=profile, **keys)


def rwe(counter=1, to=RECEIVER):
    return bytes.fromhex(f"2070{SENDER}{to}{counter:08x}")


def eq3(kind, source=SENDER, to=RECEIVER, counter=5, flags=0xA0, body="01"):
    return bytes.fromhex(f"{counter:02x}{flags:02x}{kind:02x}{source}{to}{body}")


def homematic(*args, **fields):
    plain = eq3(*args, **fields)
    hidden = [~plain[0] & 0xFF ^ 0x89]
    for byte in plain[1:-1]:
        hidden.append((hidden[-1] + 0xDC) % 256 ^ byte)
    return bytes([*hidden, plain[-1] ^ plain[1]])


RWE_ACK = bytes.fromhex(RECEIVER)


@pytest.mark.parametrize(
    ("script", "offline", "live"),
    [
        ([DATA, 0.001, ACK, 0.1], ["ack"], ["ack"]),
        ([DATA, 0.0149, ACK, 0.1], ["ack"], ["ack"]),
        ([DATA, 0.001, NACK, 0.1], ["nack"], ["nack"]),
        ([ACK, ACK, NACK, NACK], ["ack", "ack", "nack", "nack"], ["ack", "ack", "nack", "nack"]),
        ([DATA, 0.1], [], ["nack"]),
        # The reply could still have come.
        ([DATA, 0.02], [], []),
        ([DATA, 0.1, NACK], ["nack"], ["nack"]),
        ([DATA, 0.1, ACK], ["ack"], ["nack", "ack"]),
        ([DATA, 0.001, NACK, DATA, 0.001, ACK, 0.1], ["nack", "ack"], ["nack", "ack"]),
        ([DATA, 0.1, DATA, 0.001, NACK, 0.1], ["nack"], ["nack", "nack"]),
        ([DATA, 0.001, b"\x01\x08", 0.1], ["ack"], ["ack", "nack"]),
        ([b"\x09\x07", 0.1], [], []),
    ],
)
def test_generic(script, offline, live):
    assert outcomes(play(*script)) == offline
    assert outcomes(play(*script, live=True)) == live
    assert outcomes(play(*script, ack_timeout_s=0.015)) == live


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ([rwe(), 0.01, rwe(), 0.01, RWE_ACK], ["nack", "ack"]),
        ([rwe(), 0.3, rwe(), 0.3, rwe(), 0.01, RWE_ACK], ["nack", "nack", "ack"]),
        # The sender missed an ACK that we heard: its packet had arrived.
        ([rwe(), 0.01, RWE_ACK, 0.1, rwe(), 0.01, RWE_ACK], ["ack", "ack"]),
        ([rwe(1), 0.01, RWE_ACK, rwe(2), 0.01, RWE_ACK], ["ack", "ack"]),
        ([rwe(to="ffffff"), 0.1, rwe(to="ffffff")], []),
    ],
)
@pytest.mark.parametrize("live", [False, True])
def test_a_retransmission_is_one_nack_with_or_without_the_timeout(script, expected, live):
    assert outcomes(play(*script, 0.3, profile="rwe", live=live)) == expected


def test_a_retransmission_is_evidence_about_the_earlier_frame():
    records = play(rwe(), 0.1, rwe(), profile="rwe")
    (first, second), (nack,) = frames(records), feedback(records)
    assert nack.start_sample == second.start_sample
    assert (nack.data_start_sample, nack.data_end_sample) == (first.start_sample, first.end_sample)


def test_a_new_frame_or_a_much_later_copy_is_no_retransmission():
    assert outcomes(play(rwe(1), 0.1, rwe(2), 5, rwe(2), profile="rwe")) == []


def test_other_traffic_is_listed_but_is_not_feedback():
    script = [rwe(to=OTHER), 0.1, rwe(to=OTHER), rwe(), 0.005, bytes.fromhex(OTHER), 0.2]
    records = play(*script, profile="rwe", pu_receiver=RECEIVER, live=True)
    assert kinds(records) == ["data", "data", "data", "ack"]
    assert [event.details["evidence"] for event in feedback(records)] == ["timeout"]


@pytest.mark.parametrize(
    ("reply", "kind", "expected"),
    [
        (homematic(2, RECEIVER, SENDER, body="00"), "ack", ["ack"]),
        (homematic(2, RECEIVER, SENDER, body="80"), "ack", ["ack"]),
        (homematic(2, RECEIVER, SENDER, body="04aabb"), "other", []),
        (homematic(0x10, RECEIVER, SENDER, flags=0x80), "data", []),
        (homematic(2, RECEIVER, SENDER, counter=6), "ack", ["ack", "nack"]),
        (homematic(0x11, flags=0xE0), "data", ["nack"]),
    ],
    ids=["ack", "refusal", "challenge", "response", "another counter", "relayed copy"],
)
def test_homematic_replies(reply, kind, expected):
    records = play(homematic(0x11), 0.1, reply, 0.5, profile="homematic", live=True)
    assert kinds(records) == ["data", kind]
    assert outcomes(records) == expected


def test_homematic_frames_that_want_no_reply_are_never_lost():
    unasked, broadcast = homematic(0x70, flags=0x84), homematic(0x70, to="000000")
    script = [unasked, broadcast, 0.5, unasked, broadcast, 0.5]
    assert outcomes(play(*script, profile="homematic", live=True)) == []


def test_max_retransmits_with_other_flags():
    script = [eq3(0x40, flags=0), 0.5, eq3(0x40, flags=4), 0.05, eq3(2, RECEIVER, SENDER)]
    assert outcomes(play(*script, profile="max")) == ["nack", "ack"]


@pytest.mark.parametrize(("profile", "frame"), [("max", eq3), ("homematic", homematic)])
def test_a_retry_may_differ_in_its_status_and_come_seconds_later(profile, frame):
    first, again = frame(0x50, body="001001"), frame(0x50, body="005001")
    script = [first, 1, again, 6, again, 0.1, frame(0x50, counter=6)]
    assert outcomes(play(*script, profile=profile)) == ["nack", "nack"]


@pytest.mark.parametrize("profile", ["rwe", "max", "homematic"])
def test_one_decoder_names_the_receiver_of_all_feedback(profile):
    frame = homematic if profile == "homematic" else eq3

    def data(to):
        return rwe(to=to) if profile == "rwe" else frame(0x11, to=to)

    def ack(source):
        return bytes.fromhex(source) if profile == "rwe" else frame(2, source, SENDER)

    protected = [FskSettings(profile=profile, pu_receiver=each) for each in (RECEIVER, OTHER)]
    keys, stranger = protected[0].shared_by(protected).model_dump(exclude_unset=True), "123456"
    script = [data(RECEIVER), data(RECEIVER), ack(RECEIVER), data(OTHER), 0.5, ack(stranger)]
    found = feedback(play(*script, live=True, **keys))
    assert [(event.receiver, event.outcome, event.details["evidence"]) for event in found] == [
        (RECEIVER, "nack", "retransmission"),
        (RECEIVER, "ack", "reply"),
        (OTHER, "nack", "timeout"),
        (stranger, "ack", "reply"),
    ]
    assert {event.transmitter for event in found} == {"" if profile == "rwe" else SENDER}


@pytest.mark.parametrize("payload_bytes", [None, 9])
def test_a_lone_reply_covers_the_longest_packet_after_the_longest_pause(payload_bytes):
    (ack,) = feedback(play(0.5, ACK, max_payload_bytes=payload_bytes))
    longest_s = 0.015 + (64 + 8 * (3 + (payload_bytes or 255))) / 10e3
    assert ack.data_end_sample == ack.start_sample
    assert longest_s <= (ack.start_sample - ack.data_start_sample) / 80e3 <= 1.03 * longest_s


def test_a_heard_packet_overrules_a_stated_longest_that_is_shorter():
    _, lone = feedback(play(bytes([0, 7]) + bytes(98), ACK, 0.5, NACK, max_payload_bytes=8))
    assert (lone.start_sample - lone.data_start_sample) / 80e3 == pytest.approx(0.1038, abs=1e-4)


def test_a_late_reply_may_answer_the_heard_frame_or_an_unheard_copy():
    records = play(0.1, DATA, 0.5, ACK)
    (data, _), (ack,) = frames(records), feedback(records)
    assert (ack.data_start_sample, ack.data_end_sample) == (data.start_sample, ack.start_sample)


@pytest.mark.parametrize("air", [AIR, Air(1e6), Air(100e3, 1200, 300), Air(1e6, 100e3, 50e3)])
@pytest.mark.parametrize("reply", [ACK, b"\x09", None])
def test_feedback_comes_within_the_stated_delay_even_behind_a_lying_length(air, reply):
    link = FskSettings(bit_rate=air.bit_rate, deviation_hz=air.deviation_hz)
    delay = air.gap(link.traffic().feedback_delay_s)
    pause_s = 0.015 if reply else 0
    answer = np.append(air.gap(pause_s), air.frame(reply or bytes(255), clock=-0.01))
    signal = np.concatenate([air.frame(DATA), np.append(answer, delay)[: len(delay)]])
    records = air.decoder(live=True).feed(signal.astype(np.complex64))
    assert outcomes(records) == ["ack" if reply == ACK else "nack"]
