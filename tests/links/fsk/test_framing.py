import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.links.fsk.framing import WHITENING, frame_bits, pack, unpack
from cbs.links.fsk.modulator import modulate
from cbs.links.fsk.profiles import PROFILES
from tests.links.fsk.air import DATA, SYNC, Air


def test_a_frame_is_laid_out_as_a_recorded_one():
    # An RWE ACK reads 03 78e289 757e under the CC1101's PN9 sequence.
    pn9 = bytes.fromhex("ffe11d9aed85")
    body = bytes(a ^ b for a, b in zip(bytes.fromhex("0378e289757e"), pn9, strict=True))
    assert WHITENING.startswith(pn9)
    assert pack(bytes.fromhex("78e289"), b"ghgh") == b"\xaa\xaa\xaa\xaaghgh" + body


@given(st.binary(max_size=255), st.data())
def test_a_payload_comes_back_unless_a_bit_is_flipped_or_cut(payload, data):
    frame = pack(payload, SYNC)
    assert 8 * len(frame) == frame_bits(len(payload), SYNC)
    body = bytearray(frame[8:])
    assert unpack(bytes(body)) == payload
    at = data.draw(st.integers(0, len(body) - 1))
    assert unpack(bytes(body[:at])) is None
    body[at] ^= 1 << data.draw(st.integers(0, 7))
    assert unpack(bytes(body)) is None


@pytest.mark.parametrize("profile", PROFILES.values(), ids=PROFILES)
@given(st.binary(max_size=30))
def test_any_payload_is_read_and_every_reply_names_its_exchange(profile, payload):
    message = profile.read(payload)
    assert message.answers or message.kind not in ("ack", "nack")
    assert message.opens is None or message.kind == "data"


@pytest.mark.parametrize("bt", [None, 1.0, 0.5, 0.3])
def test_the_modulator_agrees_with_numerical_integration(bt):
    air, frame = Air(7_777_777), pack(DATA, SYNC)
    ours = modulate(frame, air.rate_hz, air.bit_rate, air.deviation_hz, bt)
    theirs = air.burst(frame, bt=bt)
    assert len(ours) == pytest.approx(len(theirs), abs=1)
    assert np.abs(ours) == pytest.approx(1, abs=1e-6)
    assert abs(np.vdot(ours[: len(theirs)], theirs)) / len(theirs) > 0.99
