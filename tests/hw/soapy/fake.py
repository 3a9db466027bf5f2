"""Builds fake_radio.cpp, loads it into the real SoapySDR library, and reads what it saw."""

import functools
import hashlib
import os
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np

from hw.errors import SettingError
from hw.soapy.binding import load_binding
from hw.soapy.power_table import Point, PowerTable
from tests.support import ROOT, require

SOURCE = Path(__file__).with_name("fake_radio.cpp")
FREQUENCY_HZ = 868e6
REFERENCE_POWER = 10**-1.2
"""The mean power of unattenuated samples, 12 dB below full scale."""


def true_power_dbm(gain_db):
    """The fake's output with unattenuated samples: not linear, as a real radio's is not."""
    return -20 + gain_db - gain_db**2 / 400


def require_binding():
    try:
        load_binding()
    except SettingError:
        require(False, "python3-soapysdr")


@functools.cache
def install():
    """Make the fake the only driver that this process and its children can see."""
    headers = Path("/usr/include/SoapySDR").exists()
    require(headers and shutil.which("g++"), "g++ or libsoapysdr-dev")
    sources = b"".join(path.read_bytes() for path in sorted(SOURCE.parent.glob("fake_*.?pp")))
    folder = ROOT / "build" / f"soapy-{hashlib.sha256(sources).hexdigest()[:12]}"
    if not (module := folder / "libfake.so").exists():
        folder.mkdir(parents=True, exist_ok=True)
        draft = folder / f"draft{os.getpid()}"
        flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-Wall", "-Werror"]
        subprocess.run(
            ["g++", *flags, "-Wno-overloaded-virtual", SOURCE, "-o", draft, "-lSoapySDR"],
            check=True,
        )
        draft.rename(module)
    os.environ.update(SOAPY_SDR_PLUGIN_PATH=str(folder), SOAPY_SDR_ROOT=str(folder / "absent"))
    require_binding()


class Fake:
    """One fake radio. The options are those that fake_radio.cpp reads."""

    def __init__(self, folder, **options):
        install()
        self.folder = folder
        folder.mkdir(exist_ok=True)
        pairs = {"driver": "fake", "dir": folder, **options}
        self.device = ",".join(f"{key}={value}" for key, value in pairs.items())

    def inject(self, call, fault=""):
        draft = self.folder / "draft"
        draft.write_text(str(fault))
        draft.rename(self.folder / call)

    def heal(self, call):
        (self.folder / call).unlink(missing_ok=True)

    def pending(self, call):
        return (self.folder / call).exists()

    def events(self):
        """Return (time, name, value) for each call so far."""
        return self.events_from(0)[0]

    def events_from(self, offset):
        """Return the events from a byte offset on, and the offset of the next."""
        whole, end, _ = self._read("log", offset).rpartition(b"\n")
        lines = map(str.split, whole.decode().splitlines())
        events = [(float(time_s), name, value) for time_s, name, value in lines]
        return events, offset + len(whole + end)

    def _read(self, name, offset):
        if not (path := self.folder / name).exists():
            return b""
        with path.open("rb") as file:
            file.seek(offset)
            return file.read()

    def values(self, name):
        return [value for _, each, value in self.events() if each == name]

    def gains(self):
        return [float(value) for value in self.values("gain")]

    def is_silent(self, quiet_gain_db=0):
        return self.gains()[-1] == quiet_gain_db and self.values("active")[-1:] != ["1"]

    def writes(self, offset=0):
        """Return (time, samples, offset of the next) for each run sent, from a byte offset on."""
        raw, at, writes = self._read("tx", offset), 0, []
        while at + 16 <= len(raw):
            time_s, count = struct.unpack_from("<dQ", raw, at)
            if (end := at + 16 + 8 * count) > len(raw):
                break
            writes.append((time_s, np.frombuffer(raw, np.complex64, count, at + 16), offset + end))
            at = end
        return writes

    def sent(self):
        return np.concatenate([samples for _, samples, _ in self.writes()])

    def write_table(self, gains_db=(0, 10, 20, 30, 40), power_dbm=true_power_dbm):
        points = [Point(gain_db=gain, power_dbm=power_dbm(gain)) for gain in gains_db]
        path = self.folder / "power.toml"
        path.write_text(PowerTable(frequency_hz=FREQUENCY_HZ, points=points).to_toml())
        return path
