"""Without SoapySDR everything else works, and asking for it names what to install."""

import json
import subprocess
import sys
from types import SimpleNamespace

import pytest

from hw.errors import SettingError
from hw.soapy import binding
from tests.hw.soapy.fake import Fake, require_binding
from tests.hw.soapy.files import agent_file, station_file

WITHOUT_SOAPY = """
import contextlib, io, json, pkgutil, sys
sys.modules["SoapySDR"] = None
from hw.soapy import binding
binding.SYSTEM_FOLDERS.clear()
import hw
from cbs.cli.main import main
for module in pkgutil.walk_packages(hw.__path__, "hw."):
    __import__(module.name)
for words in json.loads(sys.argv[1]):
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
        code = main(words)
    print(json.dumps([code, "python3-soapysdr" in text.getvalue()]))
"""


def test_only_opening_a_radio_needs_the_binding(tmp_path):
    radio = SimpleNamespace(folder=tmp_path, device="driver=rtlsdr")
    Fake.write_table(radio)
    station, agent = station_file(tmp_path / "station.toml", radio), agent_file(radio)
    (tmp_path / "in.csv").write_text("gain_db,power_dbm\n0,-20")
    expected = {
        f"check {station}": [0, False],
        f"check {agent}": [0, False],
        f"calibrate {agent} --readings {tmp_path / 'in.csv'}": [0, False],
        "doctor": [1, True],
        f"doctor {station}": [2, True],
        f"doctor {agent}": [2, True],
        f"agent --config {agent}": [2, True],
        f"run --config {station}": [2, True],
    }
    commands = json.dumps([command.split() for command in expected])
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_SOAPY, commands], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert dict(zip(expected, map(json.loads, done.stdout.splitlines()), strict=True)) == expected


def test_loading_it_exposes_nothing_else_of_the_system():
    require_binding()
    assert not [folder for folder in sys.path if folder in binding.SYSTEM_FOLDERS]


@pytest.fixture
def system(tmp_path, monkeypatch):
    """An empty folder in place of the system's, with the binding not yet loaded."""
    monkeypatch.setattr(binding, "SYSTEM_FOLDERS", [str(tmp_path)])
    for name in ("SoapySDR", "_SoapySDR"):
        monkeypatch.setitem(sys.modules, name, None)
    (tmp_path / "SoapySDR.py").write_text("import _SoapySDR")
    return tmp_path


@pytest.mark.parametrize(
    ("minor", "remedy"), [(99, r"python3\.99 -m venv"), (10, "needs 3.11 or later, so build")]
)
def test_a_binding_for_another_python_names_one_that_cbs_runs_on(system, minor, remedy):
    (system / f"_SoapySDR.cpython-3{minor}-x86_64-linux-gnu.so").touch()
    with pytest.raises(SettingError, match=rf"built for Python 3\.{minor}.*{remedy}"):
        binding.load_binding()


def test_a_broken_binding_is_named(system):
    (system / "_SoapySDR.so").write_text("not a library")
    with pytest.raises(SettingError, match=r"does not load.*python3-soapysdr"):
        binding.load_binding()
