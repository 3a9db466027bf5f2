"""`cbs check` on files that are each valid."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from cbs.cli.main import main
from tests.hw.soapy.files import agent_file
from tests.support import ROOT


@pytest.fixture
def check(tmp_path, capsys, monkeypatch):
    """Check the files of `cbs init --keys`, after replacing some text in one of them."""
    assert main(["init", str(tmp_path), "--keys", "--sus", "2"]) == 0
    monkeypatch.chdir(tmp_path)

    def run(name="su1.toml", old="", new="", files=None):
        text = Path(name).read_text()
        assert old in text
        Path(name).write_text(text.replace(old, new, 1))
        capsys.readouterr()
        code = main(["check", *(files or sorted(path.name for path in tmp_path.glob("*.toml")))])
        return code, *capsys.readouterr()

    return run


def test_the_written_files_agree_and_draw_no_warning(check):
    code, out, err = check(files=["station.toml", "su1.toml", "su2.toml", "emulator.toml"])
    assert (code, out.count("OK"), err) == (0, 4, "")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("su1.toml", "su1.key", "su2.key", "su1.toml: control.key_file is the key of su2"),
        ("su1.toml", "su1.key", "station.key", "control.key_file is a key that"),
        ("su1.toml", "station.pub", "allowed/su2.pub", "is not the key of station.toml"),
        ("su1.toml", '"su1"', '"su7"', "'su7', which has no [[su]] table in station.toml"),
        ("su1.toml", ":5570", ":5580", "station.toml binds another port"),
        ("su1.toml", "127.0.0.1", "192.0.2.1", "station.toml binds loopback alone"),
        (
            "station.toml",
            "keys_dir",
            "# keys_dir",
            "su2.toml: has keys, but station.toml uses none",
        ),
        ("su2.toml", '"loopback"', '"loopback"\nport = 9', "transmitter.port is 9"),
        (
            "su1.toml",
            '"loopback"',
            '"stdout"\nconfirm = true\ndead_man = false',
            "would refuse this",
        ),
        ("su1.toml", "offset_hz = -9000", "offset_hz = -99000", "reach outside the ±100000 Hz"),
        ("station.toml", "200000", "250000", "sample_rate_hz is 250000.0, but emulator.toml needs"),
        (
            "station.toml",
            '"fsk"',
            '"fsk"\nprofile = "rwe"\npu_receiver = "a00001"\nack_timeout_s = 0.005',
            "link.profile",
        ),
        ("emulator.toml", '"fsk"', '"wifi"', "link.name is 'fsk', but emulator.toml needs 'wifi'"),
        ("emulator.toml", "link", "port = 9\nlink", "station.toml: receiver.port is 5571"),
    ],
)
def test_files_that_would_fail_together_are_refused_only_together(check, name, old, new, message):
    code, _, err = check(name, old, new)
    assert code == 2
    assert message in err
    assert check(files=[name])[0] == 0


def test_two_agents_with_one_key_are_refused_without_the_stations_file(check):
    code, _, err = check("su2.toml", "su2.key", "su1.key", ["su1.toml", "su2.toml"])
    assert (code, "holds the key of su1.toml too" in err) == (2, True)


def test_two_files_of_one_su_may_be_alternatives(check):
    shutil.copy("su1.toml", "su1-spare.toml")
    code, _, err = check()
    assert (code, "warning: name is 'su1', as in su1-spare.toml" in err) == (0, True)


def test_an_agent_needs_to_suit_only_one_of_two_stations(check):
    shutil.copy("station.toml", "other.toml")
    assert check("other.toml", ":5570", ":5580")[0] == 0


@pytest.mark.parametrize(
    ("name", "old", "new", "warning"),
    [
        ("station.toml", "rate_hz = 25", "rate_hz = 50", "the reserve takes"),
        ("station.toml", "max_power_dbm = 20", "max_power_dbm = 60", "su[1].max_power_dbm is 60"),
        ("station.toml", '"su2"', '"su3"', "no key is allowed for su3"),
        ("su1.toml", "max_power_dbm = 20", "max_power_dbm = 100", "which is 10,000,000 W"),
        ("su1.toml", "max_power_dbm = 20", "max_power_dbm = -120", "no receiver could hear"),
    ],
)
def test_what_is_hardly_meant_draws_a_warning(check, name, old, new, warning):
    code, _, err = check(name, old, new, [name])
    assert (code, warning in err) == (0, True), err


@pytest.mark.parametrize("link", ['"fsk"', '"wifi"', '"nr-pucch0"'])
def test_json_has_the_defaults_of_the_link(tmp_path, capsys, link):
    (tmp_path / "23.04Msps.cf32").write_bytes(bytes(8))
    receiver = 'driver = "recording"\npath = "23.04Msps.cf32"'
    (path := tmp_path / "a.toml").write_text(
        f"observe_only = true\n[receiver]\n{receiver}\n[link]\nname = {link}"
    )
    assert main(["check", "--json", str(path)]) == 0
    data = json.loads(capsys.readouterr().out)
    unset = [
        k for table in ("budget", "timing", "link") for k, v in data[table].items() if v is None
    ]
    # These have no default: without them, the link listens to all and finds its timing itself.
    assert set(unset) <= {"pu_receiver", "pu_transmitter", "second_hop_prb", "frame_start_sample"}
    assert data["link"].get("sync_word", "d391d391") == "d391d391"


@pytest.mark.parametrize(
    ("name", "old", "new", "warning"),
    [
        ("su2.toml", "offset_hz = 9000", "offset_hz = 0", "overlaps that of su1.toml"),
        ("su1.toml", "127.0.0.1", "127.0.0.2", "station.toml binds another address"),
        ("station.toml", "rate_hz = 25", "rate_hz = 10", "so the budget may be exceeded"),
        ("station.toml", '"fsk"', '"fsk"\nwhitening = false', "link.whitening is False, but"),
    ],
)
def test_what_is_doubtful_only_together_draws_a_warning(check, name, old, new, warning):
    code, _, err = check(name, old, new)
    assert (code, warning in err) == (0, True), err
    assert check(files=[name])[2] == ""


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("station.toml", ":5570", ":5571", "control.bind and receiver.port both use port 5571"),
        ("station.toml", "127.0.0.1:5570", "*:8570", "control.bind and web.bind both use port"),
        (
            "station.toml",
            "[timing]",
            '[feed]\nbind = "tcp://localhost:5570"\n[timing]',
            "feed.bind",
        ),
        ("station.toml", '"state"', '"su1.toml"', "it is a file; expected a folder"),
        ("station.toml", '"state"', '"su1.toml/state"', "Not a directory"),
        ("station.toml", "[-30, 40]", "[0, 0.001]", "at least 0.01 below high"),
        ("su1.toml", "127.0.0.1", "*", "* is only for binding"),
        (
            "su1.toml",
            '"loopback"',
            '"stdout"\ndead_man = true\nmin_power_dbm = 25',
            "at most the max",
        ),
    ],
)
def test_what_would_stop_the_start_is_refused(check, name, old, new, message):
    code, out, err = check(name, old, new, [name])
    assert (code, out, message in err) == (2, "", True), err


def test_a_recordings_own_rate_must_suit_the_link(tmp_path, capsys):
    (tmp_path / "250ksps.cf32").write_bytes(bytes(8))
    (path := tmp_path / "a.toml").write_text(
        'observe_only = true\nreceiver = {driver = "recording", path = "250ksps.cf32"}\n'
        'link.name = "wifi"'
    )
    assert main(["check", str(path)]) == 2
    assert "the sample rate is 250000 Hz" in capsys.readouterr().err


def test_a_receiver_that_the_emulator_lacks_is_refused(tmp_path, capsys):
    assert main(["init", str(tmp_path), "--receivers", "2"]) == 0
    files = [str(path) for path in tmp_path.glob("*.toml")]
    assert (main(["check", *files]), capsys.readouterr().err) == (0, "")
    station = tmp_path / "station.toml"
    station.write_text(station.read_text().replace("a00002", "a00009"))
    assert main(["check", *files]) == 2
    assert "the receiver a00009 is none of those in" in capsys.readouterr().err


def test_a_radio_is_held_against_its_power_table_and_its_sub_band(check, tmp_path):
    Path("power.toml").write_text(
        "frequency_hz = 868.3e6\npoints = [{gain_db = 0, power_dbm = 45}]"
    )
    agent_file(SimpleNamespace(folder=tmp_path, device="driver=absent"), max_power_dbm=30)
    code, out, err = check(files=["su1.toml", "power.toml", "station.toml"])
    assert "power.toml: OK: a power table from 45 to 45 dBm" in out
    assert "max_power_dbm in station.toml is 20, below the 25 dBm" in err
    code, _, err = check(old="dbm = 30", new="dbm = 10", files=["su1.toml"])
    assert (code, "max_power_dbm is 10, below the 25 dBm" in err) == (0, True)
    code, _, err = check(old="18e3", new="300e3", files=["su1.toml"])
    assert (code, "su1.toml: transmitter: sample_rate_hz is 200000" in err) == (2, True)


def test_an_experiment_is_checked_as_it_would_be_run(check):
    Path("e.toml").write_text('methods = ["oracle"]\nseed = 1')
    assert check(files=["e.toml"])[:2] == (0, "e.toml: OK: an experiment on oracle\n")
    code, _, err = check("e.toml", "seed = 1", "jump_at = 5000", ["e.toml"])
    assert (code, "e.toml: jump_at is 5000" in err) == (2, True)


def test_json_has_the_emulators_window_and_the_horizon(check):
    check("emulator.toml", "window", "# window")
    emulator, station = map(
        json.loads, check(files=["--json", "emulator.toml", "station.toml"])[1].splitlines()
    )
    assert (emulator["window"], station["learner"]["horizon"]) == (100, 40)


@pytest.mark.parametrize("flags", ["--sus 60 --receivers 2", "--sus 240", "--sus 256 --link wifi"])
def test_the_files_for_many_sus_agree(tmp_path, capsys, flags):
    assert main(["init", str(tmp_path), *flags.split()]) == 0
    files = [str(path) for path in tmp_path.glob("*.toml")]
    assert (main(["check", *files]), capsys.readouterr().err) == (0, "")
    assert main(["init", str(tmp_path / "more"), "--sus", "257"]) == 2


@pytest.mark.parametrize("folder", ["examples/gnuradio", "examples/ns3"])
def test_the_examples_agree(folder, capsys):
    assert main(["check", *map(str, (ROOT / folder).glob("*.toml"))]) == 0, capsys.readouterr().err
