"""Real captures through a SoapySDR driver that others wrote: Debian's, for the Red Pitaya."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import resample_poly

from tests.hw.soapy.fake import REFERENCE_POWER, require_binding
from tests.support import ROOT, require, shared

CAPTURES = {
    "rwe": "rwe_exchange.ci8",
    "homematic": "homematic_exchange.cf32",
    "max": "max_single_ack.cf32",
}
# Ethernet's MTU: with loopback's 64 KiB segments, TCP's window never reopens for this driver.
LOOPBACK_UP = 'ip link set lo mtu 1500 up && exec "$@"'
ISOLATED = ["unshare", "--map-root-user", "--net", "sh", "-c", LOOPBACK_UP, "-"]
PADDING = 50_000
RATE_WORD = 1 << 28


def as_the_board_would_send(name):
    """At 1.25 MS/s, tuned 300 kHz above the signal, with a DC spike."""
    raw = np.fromfile(shared(f"captures/fsk/{name}"), np.int8 if ".ci8" in name else np.float32)
    samples = (raw / (128 if ".ci8" in name else 1)).astype(np.float32).view(np.complex64)
    samples = np.pad(resample_poly(samples, 5, 4), PADDING)
    tone = np.exp(-2j * np.pi * 3e5 / 1.25e6 * np.arange(len(samples)))
    return (samples * tone + 0.05).astype(np.complex64)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    require_binding()
    modules = list(Path("/usr/lib").glob("*/SoapySDR/modules*/libRedPitaya.so"))
    require(modules, "soapysdr-module-redpitaya")
    tried = subprocess.run(["env", *ISOLATED, "true"], capture_output=True)
    require(tried.returncode == 0, "a way to make network namespaces (unshare, ip)")
    folder = tmp_path_factory.mktemp("red_pitaya")
    for profile, name in CAPTURES.items():
        np.save(folder / profile, as_the_board_would_send(name))
    (folder / "libRedPitaya.so").symlink_to(modules[0])
    only_it = {"SOAPY_SDR_PLUGIN_PATH": str(folder), "SOAPY_SDR_ROOT": str(folder / "absent")}
    done = subprocess.run(
        [*ISOLATED, sys.executable, "-m", "tests.hw.soapy.red_pitaya", folder],
        capture_output=True,
        text=True,
        env=os.environ | only_it,
        cwd=ROOT,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("profile", CAPTURES)
def test_every_frame_of_the_capture_is_decoded(result, profile):
    truth = shared(f"captures/fsk/{CAPTURES[profile]}").with_suffix(".truth.json")
    frames = json.loads(truth.read_text())["frames"]
    starts, kinds = zip(*result["frames"][profile], strict=True)
    assert [kind == "ack" for kind in kinds] == [frame["type"] == "ack" for frame in frames]
    expected = [PADDING + 1.25 * frame["start_sample"] for frame in frames]
    assert starts == pytest.approx(expected, abs=250)


def test_a_server_that_dies_is_connected_to_again(result):
    assert result["reopens"] >= len(CAPTURES) - 1
    assert result["rx_words"][:4] == [27_300_000, RATE_WORD | 5] * 2


def test_values_that_the_driver_would_swallow_are_refused(result):
    rate, frequency = result["refusals"]
    assert "offers 20000, 50000, 100000, 250000, 500000, 1250000" in rate
    assert "is 868000000" in frequency


def test_it_transmits_at_the_power_and_frequency_asked(result):
    # The stream is started once while opening, and once for the signal.
    assert result["tx_words"] == [27_010_000, RATE_WORD | 2] * 2
    assert result["applied_mw"] == pytest.approx(0.1)
    assert result["sent_power"] == pytest.approx(REFERENCE_POWER / 10, rel=0.05)
