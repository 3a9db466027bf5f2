import json

import numpy as np
import pytest

from cbs.links.wifi import phy, standard
from cbs.links.wifi.modulator import aggregate, delimiter, ht_frame, legacy_frame
from cbs.links.wifi.receiver import Receiver
from tests.links.wifi import air
from tests.support import shared


@pytest.fixture
def annex_g():
    path = shared("captures/wifi/annex_g_36mbps.cf32")
    (frame,) = json.loads(path.with_suffix(".truth.json").read_text())["frames"]
    return np.fromfile(path, "<c8"), bytes.fromhex(frame["psdu_hex"])


def last_psdu(receiver, length):
    """Payloads are never returned, but the latest is still in the scratch space."""
    return receiver.work.scratch.octets[2 : 2 + length].tobytes()


def test_the_standards_example_is_reproduced(annex_g):
    samples, psdu = annex_g
    # The table has three decimals, and a last sample that overlaps whatever follows the frame.
    error = legacy_frame(psdu, 36) * 52**0.5 / 64 - samples[:-1]
    assert np.abs(error.view(np.float32)).max() < 0.00051


def test_the_standards_example_decodes_but_is_not_listed_for_its_bad_fcs(annex_g):
    samples, psdu = annex_g
    receiver = Receiver()
    assert [(s.transmissions, s.frames) for s in receiver.feed(samples) + receiver.flush()] == [
        (1, 0)
    ]
    assert last_psdu(receiver, 100) == psdu


@pytest.mark.parametrize("name", [name for name in air.CAPTURES if "conducted_11n" in name])
def test_ht_frames_match_those_of_a_real_access_point(name):
    samples, truth = air.capture(name)
    frame = next(frame for frame in truth if frame["phy"] == "ht_mixed")
    real = samples[frame["start_sample"] : frame["end_sample"]]
    receiver = Receiver()
    assert receiver.feed(real) + receiver.flush()
    psdu, real = last_psdu(receiver, frame["length"]), air.shifted(real, -frame["cfo_hz"])

    def spectra(samples):
        return np.fft.fft(samples.reshape(-1, 80)[:, 12:76])

    def likeness(state):
        """Of the worst symbol, each with its own phase."""
        ours, theirs = spectra(ht_frame(psdu, frame["mcs"], scrambler_state=state)), spectra(real)
        # This transmitter shifts the HT part cyclically, so each part has its own channel.
        ours[:7] *= theirs[3] * ours[3].conj()
        ours[7:] *= theirs[8] * ours[8].conj()
        norms = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
        return min(np.abs(np.vecdot(ours, theirs)) / norms)

    # One wrong subcarrier of 56 would leave 0.965.
    assert max(map(likeness, range(1, 128))) > 0.985


def test_the_rates_are_those_of_the_standards_tables():
    assert [mode.data_bits / 4 for mode in standard.LEGACY_MODES.values()] == [
        *standard.LEGACY_MODES
    ]
    long, short = (
        [round(phy.ht(mcs, 0, gi).rate_bps / 1e6, 1) for mcs in range(8)] for gi in (False, True)
    )
    assert long == [mode.data_bits / 4 for mode in standard.HT_MODES]
    assert long == [6.5, 13, 19.5, 26, 39, 52, 58.5, 65]
    assert short == [7.2, 14.4, 21.7, 28.9, 43.3, 57.8, 65, 72.2]
    # R1 to R4, as the standard prints them.
    codes = [f"{mode.code:04b}"[::-1] for mode in standard.LEGACY_MODES.values()]
    assert codes == ["1101", "1111", "0101", "0111", "1001", "1011", "0001", "0011"]


@pytest.mark.parametrize(("short_gi", "duration_us"), [(False, 36 + 47 * 4), (True, 36 + 47 * 3.6)])
def test_duration_and_power(short_gi, duration_us):
    samples = ht_frame(air.packet(1, 1500), 7, short_gi)
    assert len(samples) == round(20 * duration_us)
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(1, abs=0.06)


def test_an_ampdu_has_delimiters_and_pads_all_subframes_but_the_last():
    assert delimiter(0) == bytes.fromhex("0000144e")
    assert delimiter(0x5DC)[:2] == bytes.fromhex("c05d")
    assert aggregate([b"abcde", b"f"]) == delimiter(5) + b"abcde\0\0\0" + delimiter(1) + b"f"


def test_a_frame_too_long_for_its_header_is_refused():
    with pytest.raises(ValueError, match="4095"):
        legacy_frame(bytes(4096))
    with pytest.raises(ValueError, match="65535"):
        ht_frame(bytes(65536), 7)
