import binascii
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.links.fsk.crc import CRCS, parse_crc
from cbs.links.fsk.framing import WHITENING
from cbs.links.fsk.modulator import modulate
from cbs.links.fsk.profiles import PROFILES
from cbs.links.fsk.settings import FskSettings
from tests.links.fsk.air import ACK, DATA, SYNC, Air, frames, outcomes, pack


def test_a_frame_is_laid_out_as_a_recorded_one():
    # An RWE ACK reads 03 78e289 757e under the CC1101's PN9 sequence.
    pn9 = bytes.fromhex("ffe11d9aed85")
    body = bytes(a ^ b for a, b in zip(bytes.fromhex("0378e289757e"), pn9, strict=True))
    assert WHITENING.startswith(pn9)
    assert pack(bytes.fromhex("78e289"), b"ghgh") == b"\xaa\xaa\xaa\xaaghgh" + body


def test_a_frame_of_fixed_length_is_as_in_the_cc112x_manual():
    # Texas Instruments SWRU295, the example under "Data Whitening".
    link = FskSettings(sync_word="930b51de", length_bytes=0, max_payload_bytes=4)
    assert link.framing.pack(bytes.fromhex("ab80ff00")).hex() == "aaaaaaaa930b51de5461e29af99d"


# The check values of the CRC RevEng catalogue, in the order in which their bytes are sent.
CHECKS = {
    "crc-8/smbus": "f4",
    "crc-16/arc": "3dbb",
    "crc-16/cms": "aee7",
    "crc-16/ibm-3740": "29b1",
    "crc-16/kermit": "8921",
    "crc-16/modbus": "374b",
    "crc-16/spi-fujitsu": "e5cc",
    "crc-16/xmodem": "31c3",
    "CRC-32/ISO-HDLC": "2639f4cb",
    "width=24 poly=0x864cfb init=0xb704ce": "21cf02",
    "width = 16 poly=0x1021 init=0xB2AA refin=true": "d063",
    "width=16 poly=0x1021 init=0xffff refin=false refout=false xorout=0xffff check=0xd64e "
    'residue=0x1d0f name="CRC-16/GENIBUS"': "d64e",
}


def test_every_crc_gives_the_catalogues_check_value():
    assert {name: parse_crc(name).of(b"123456789").hex() for name in CHECKS} == CHECKS
    assert CRCS.keys() <= {name.lower() for name in CHECKS}


@given(
    payload=st.binary(min_size=1, max_size=250),
    whitening=st.booleans(),
    crc=st.sampled_from(list(CHECKS)),
    crc_covers_length=st.booleans(),
    length=st.sampled_from([(0, 0), (1, 0), (1, 3), (1, -1), (2, 0), (2, 4)]),
    data=st.data(),
)
def test_a_payload_comes_back_unless_a_bit_is_flipped_or_cut(
    payload, whitening, crc, crc_covers_length, length, data
):
    framing = FskSettings(
        whitening=whitening,
        crc=crc,
        crc_covers_length=crc_covers_length,
        length_bytes=length[0],
        length_excess=length[1],
        max_payload_bytes=len(payload),
    ).framing
    frame = framing.pack(payload)
    assert 8 * len(frame) == framing.frame_bits(len(payload))
    body = bytearray(frame[8:])
    assert framing.unpack(bytes(body)) == payload
    at = data.draw(st.integers(0, len(body) - 1))
    assert framing.unpack(bytes(body[:at])) is None
    body[at] ^= 1 << data.draw(st.integers(0, 7))
    assert framing.unpack(bytes(body)) is None


def ccitt(data):
    return data + binascii.crc_hqx(data, 0xFFFF).to_bytes(2)


def crc32(data):
    return data + zlib.crc32(data).to_bytes(4, "little")


@pytest.mark.parametrize(
    ("keys", "body"),
    [
        ({}, lambda p: ccitt(bytes([len(p)]) + p)),
        ({"length_excess": 3}, lambda p: ccitt(bytes([len(p) + 3]) + p)),
        ({"length_bytes": 0, "max_payload_bytes": 12}, lambda p: ccitt(p.ljust(12, b"\0"))),
        (
            {"length_bytes": 2, "crc": "crc-32/iso-hdlc", "crc_covers_length": False},
            lambda p: len(p).to_bytes(2) + crc32(p),
        ),
    ],
)
def test_other_devices_frames_are_received(keys, body):
    air, keys = Air(), {"whitening": False, "crc": "crc-16/ibm-3740", **keys}
    # Without whitening, a run of zeros gives the clock no edge.
    bursts = [air.burst(b"\xaa" * 4 + SYNC + body(p), clock=0.005) for p in (DATA + bytes(3), ACK)]
    # A length of 65,535 must not be followed.
    lie = air.burst(b"\xaa" * 4 + SYNC + b"\xff" * 300)
    records = air.decode(lie, *bursts, **keys)
    assert [frame.kind for frame in frames(records)] == ["data", "ack"]
    assert outcomes(records) == ["ack"]
    assert air.decode(*bursts) == []


def test_the_shortest_frame_is_received():
    air, keys = Air(), {"crc": "crc-8/smbus"}
    (frame,) = air.decode(air.burst(FskSettings(**keys).framing.pack(b"")), **keys)
    assert frame.details["length"] == 0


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
