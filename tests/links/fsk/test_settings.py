import math
import subprocess
import sys

import pytest

from cbs.errors import InputError
from cbs.links.fsk.profiles import PROFILES
from cbs.links.fsk.settings import FskSettings
from cbs.settings import validate


@pytest.mark.parametrize("text", ["d391d391", "0xD391D391", " D3 91 D3 91 ", "d3:91:d3:91"])
def test_hex_is_read_as_people_write_it(text):
    assert validate(FskSettings, {"Sync_Word": text}).framing.sync_word == b"\xd3\x91\xd3\x91"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"profile": "zwave"}, "profile is 'zwave'; expected 'generic'"),
        ({"sync_word": "d39"}, "two for each byte"),
        ({"sync_word": "nope"}, "hex digits"),
        ({"sync_word": "d30x91"}, "hex digits"),
        ({"sync_word": "d3"}, "4 to 16 hex digits"),
        ({"sync_word": "00000000"}, "four ones"),
        ({"sync_word": "aaaaaaaa"}, "unlike the preamble"),
        ({"sync_word": 67686768}, "in quotes"),
        ({"bit_rate": "0"}, "bit_rate is '0'"),
        ({"bit_rate": "nan"}, "bit_rate is 'nan'"),
        ({"deviation_hz": 19}, "deviation_hz is 19; expected 2000 to 500000"),
        ({"ack_timeout_s": 50}, "ack_timeout_s is 50"),
        ({"pu_receiver": "78e289"}, "has no addresses"),
        ({"profile": "rwe", "pu_receiver": "78e2"}, "6 hex digits"),
        ({"profile": "max", "pu_receiver": "000000"}, "broadcast"),
        ({"whitening": "pn15"}, "whitening is 'pn15'"),
        ({"crc": "ccitt"}, "crc is 'ccitt'; expected one of crc-8/smbus, .* or parameters"),
        ({"crc": "width=16"}, "expected parameters as in"),
        ({"crc": "width=16 poly=1021h"}, "expected parameters as in"),
        ({"crc": "width=16 poly=0x1021 seed=1"}, "expected parameters as in"),
        ({"crc": "width=12 poly=0x80f"}, "8, 16, 24 or 32"),
        ({"crc": "width=16 poly=0x11021"}, "fit in the width"),
        ({"crc": "width=16 poly=0x1021 init=-1"}, "fit in the width"),
        ({"crc": "width=16 poly=0x8408"}, "an odd poly"),
        ({"crc": "width=16 poly=0x1021 refin=true refout=false"}, "refout the same"),
        ({"length_bytes": 0}, "length_bytes is 0; expected max_payload_bytes"),
    ],
)
def test_bad_keys_are_explained(keys, message):
    with pytest.raises(InputError, match=message):
        validate(FskSettings, keys, "--set ")


@pytest.mark.parametrize("rate_hz", [79_999, 0, -1e6, math.nan, math.inf, 1e12])
def test_an_unusable_sample_rate_is_refused(rate_hz):
    with pytest.raises(InputError, match="expected 80000 to"):
        FskSettings().decoder(rate_hz)


def test_both_tones_must_fit_in_the_sampled_band():
    with pytest.raises(InputError, match="expected 110000 to"):
        FskSettings(deviation_hz=50e3).decoder(100e3)


def test_a_profile_with_addresses_needs_its_receiver_named():
    assert FskSettings().protected_receiver() == ""
    assert FskSettings(profile="rwe", pu_receiver="78:E2:89").protected_receiver() == "78e289"
    with pytest.raises(InputError, match="pu_receiver is missing"):
        FskSettings(profile="rwe").protected_receiver()


def test_a_profile_without_addresses_serves_one_receiver():
    link = FskSettings()
    assert link.shared_by([link]) == link
    with pytest.raises(InputError, match="the generic profile has no addresses"):
        link.shared_by([link, link])


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("bit_rate", [1200, 10_000, 90_000])
def test_the_default_window_leaves_half_of_the_budget_to_spend(profile, bit_rate):
    traffic = FskSettings(profile=profile, bit_rate=bit_rate).traffic()
    reserve = math.ceil(traffic.max_feedback_rate_hz * (traffic.feedback_delay_s + 0.075))
    assert reserve <= traffic.window / 20


def test_generic_traffic():
    traffic = FskSettings().traffic()
    # The shortest data frame and its reply are 104 bits each.
    assert traffic.max_feedback_rate_hz == pytest.approx(10_000 / 208)
    assert traffic.window == 100
    assert 0.025 < traffic.feedback_delay_s < 0.030


def test_settings_load_no_compiler():
    code = "import sys, cbs.links.fsk.settings as s; s.FskSettings().traffic(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "cbs.links.fsk.settings" in loaded.split()
    assert "numba" not in loaded.split()
