"""`cbs check` on files that are each valid, and the two ways to name a configuration."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from cbs.cli.main import main, parse
from tests.support import CBS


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
    "line",
    [
        *(f"{command} @" for command in ("agent", "emulate", "simulate", "status", "calibrate")),
        "run --observe-only @",
        "mute @",
        "resume @ su1",
        "forget su1 @",
        "keys create su1 su2 @",
        "record site --seconds 1 @",
        "doctor --pulse su1.toml @",
        "check --json @",
    ],
)
def test_a_configuration_is_named_with_the_flag_or_without(line):
    forms = ("a.toml", "--config a.toml", "--config=a.toml")
    bare, *flagged = (parse(line.replace("@", form).split()) for form in forms)
    assert flagged == [bare, bare]
    assert "a.toml" in str(vars(bare))
    assert getattr(bare, "su", None) in (None, "su1")


def test_a_watch_whose_reader_leaves_is_no_failure(tmp_path):
    words = [*CBS, "status", "--watch", "--state-dir", tmp_path]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.wait(60) == 0
