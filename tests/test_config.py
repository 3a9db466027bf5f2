"""Configuration files, as `cbs init` writes them and as people then save and mistype them."""

import re

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs.cli.main import main
from cbs.config.loading import load_agent, load_station, station_config
from cbs.emulator.channel import Channel
from cbs.emulator.scenario import load_scenario
from cbs.emulator.tables import station_tables
from cbs.errors import InputError
from cbs.files import read_toml
from tests.support import run_cbs


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("init")
    assert main(["init", str(folder)]) == 0
    return folder


def changed(folder, name, old, new):
    text = (folder / name).read_text()
    assert old in text
    (folder / "changed.toml").write_text(text.replace(old, new, 1))
    return folder / "changed.toml"


@pytest.mark.parametrize("receivers", ["1", "17"])
def test_the_written_files_pass_and_suit_the_emulator(tmp_path, receivers):
    folder = tmp_path
    assert main(["init", str(folder), "--receivers", receivers]) == 0
    assert main(["check", *map(str, folder.glob("[se]*.toml"))]) == 0
    channel = Channel(load_scenario(folder / "emulator.toml"))
    suited = station_config(station_tables(channel.scenario), folder / "station.toml")
    written = load_station(folder / "station.toml")
    assert (written.receiver, written.link, written.bounds) == (
        suited.receiver,
        suited.link,
        suited.bounds,
    )
    assert (len(written.bounds.pu), written.settings.timing.deaf_after_s) == (int(receivers), None)
    assert written.bounds.idle_hold_s > 0
    agents = [load_agent(folder / f"{su.name}.toml").channel for su in written.settings.su]
    assert [(agent.offset_hz, agent.bandwidth_hz) for agent in agents] == channel.bands_hz


def test_the_files_for_wifi_pass(tmp_path):
    assert main(["init", str(tmp_path), "--link", "WiFi", "--receivers", "2"]) == 0
    assert main(["check", *map(str, tmp_path.glob("*.toml"))]) == 0
    written = load_station(tmp_path / "station.toml")
    assert (written.driver, written.bounds.protects, len(written.bounds.pu)) == (
        "pcap",
        "throughput",
        2,
    )
    assert not (tmp_path / "emulator.toml").exists()
    assert not any(su.dead_man for su in written.settings.su)


def test_init_with_keys_passes_and_never_overwrites(tmp_path, capsys):
    assert main(["init", str(tmp_path), "--keys", "--sus", "2"]) == 0
    assert main(["check", *map(str, tmp_path.glob("*.toml"))]) == 0
    assert load_agent(tmp_path / "su2.toml").settings.control.key_file == tmp_path / "keys/su2.key"
    assert main(["init", str(tmp_path)]) == 2
    assert "nothing was written" in capsys.readouterr().err
    assert not (tmp_path / "su3.toml").exists()


SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "comments in cp1252": lambda text: ("# Büro\n" + text).encode("cp1252"),
    "comments in cp932": lambda text: text.replace("\n", " # 電波表\n").encode("cp932"),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "capitals": lambda text: re.sub(
        r'(?m)^[\w\[\]]+|"(fsk|loopback|track|su\d)"', lambda m: m[0].upper(), text
    ).encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", ["station.toml", "su1.toml", "emulator.toml"])
def test_a_file_as_really_saved_means_the_same(folder, capsys, name, saving):
    (folder / "saved.txt").write_bytes(SAVINGS[saving]((folder / name).read_text()))
    assert main(["check", "--json", str(folder / name), str(folder / "saved.txt")]) == 0
    clean, saved = capsys.readouterr().out.splitlines()
    assert saved == clean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "protection = 0.9",
            "protection = 90",
            "budget.protection is 90; expected less than 1 (The share",
        ),
        ("protection = 0.9", "protection = 0,9", "write decimals with a point"),
        ("protection = 0.9", "protection =\u200b0.9", "invisible space"),
        ("protection = 0.9", "protection = nan", "budget.protection is nan"),
        ("protection = 0.9", "protection = 0.999", "the smallest window that works is 4000"),
        ("window = 100", "window = 30", "the smallest window that works is 40"),
        ("window = 100", "window = true", "budget.window is true; expected a number"),
        ("window = 100", "windw = 100", "budget.windw is not a known key; did you mean 'window'?"),
        ("[budget]", "[budgets]", "did you mean 'budget'?"),
        ('"track"', '"trak"', "learner.method is 'trak'; did you mean 'track'?"),
        ('"loopback"', '"sopy"', "receiver.driver is 'sopy'; did you mean 'soapy'?"),
        ("sample_rate_hz = 200000", "sample_rate = 200000", "did you mean 'sample_rate_hz'?"),
        ("sample_rate_hz = 200000", "sample_rate_hz = 20000", "receiver.sample_rate_hz"),
        ("max_payload_bytes = 8", 'profile = "rwe"', "pu_receiver"),
        ("[-30, 40]", "[40, -30]", "limit_range_dbm is [40, -30]; expected [low, high]"),
        ("127.0.0.1", "0.0.0.0", "which other machines can reach, with no keys"),
        ("5570", "99999", "expected tcp://HOST:PORT"),
        ("# keys_dir", "keys_dir", "station.key: is missing; run: cbs keys create"),
        ('"su2"', '"SU1"', "two [[su]] tables are named 'su1'"),
        ('"su2"', '"=1+1"', "su[2].name is '=1+1'; expected up to 32 letters"),
        ("max_power_dbm = 20", "", "su[1].max_power_dbm is missing"),
        ("lease_s = 1.0", "lease_s = 0.05", "too short to be renewed in time"),
    ],
)
def test_a_mistake_is_named_with_what_would_work(folder, capsys, old, new, message):
    path = changed(folder, "station.toml", old, new)
    assert main(["check", str(path)]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_power_dbm", "max_power_db", "did you mean 'max_power_dbm'?"),
        ("[-30, 40]", "[1]", "limit_range_dbm is [1]; expected more values"),
        ("[-30, 40]", "40", "expected a list in [brackets]"),
        ("protection = 0.9", 'protection = "90%"', "with no unit (The share"),
        ("protection = 0.9", "protection = 0.9999999", "no window is long enough"),
        ("window = 100", "window = 0x" + "f" * 5000, "number of over 200 characters"),
        ("window = 100", "a" + ".a" * 20_000 + " = 1", "over 16 dotted parts"),
        ("window = 100", 'a = """\n#"""\n' + '"a".' * 20 + "a = 1", "over 16 dotted parts"),
        ("[-30, 40]", "[" + "1," * 200_000 + "]", "over 100,000 keys, values and tables"),
        ("window = 100", '"' + "w" * 10**6 + '" = 1', "is not a known key"),
        ('"loopback"', '"' + "w" * 10**6 + '"', "expected one of loopback"),
        ("window = 100", "\r" * 10**6 + "window = 0", "window is 0"),
    ],
    ids=lambda text: repr(text[:20]),
)
def test_one_mistake_gets_one_short_line(folder, capsys, old, new, message):
    assert main(["check", str(changed(folder, "station.toml", old, new))]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert (message in line, len(line) < 600) == (True, True), line


def test_a_value_that_fits_neither_of_two_types_gets_one_line(folder):
    tables = read_toml(folder / "station.toml") | {"receiver": {"driver": "json", "path": 3}}
    with pytest.raises(InputError, match=r"^[^\n]*path is 3; expected a path in quotes[^\n]*$"):
        station_config(tables, folder / "station.toml")


def test_dots_in_a_comment_or_a_string_are_no_key(folder):
    path = changed(folder, "station.toml", '"state"', '"' + "a." * 20 + '" # ' + "b." * 20)
    assert load_station(path).settings.state_dir.name == "a." * 20


def test_the_window_that_check_names_does_work(folder):
    rules = load_station(changed(folder, "station.toml", "window = 100", "window = 40")).bounds
    assert (rules.allowed, rules.reserve) == (4, 3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            "emulate --config station.toml",
            "is the file of a station; expected that of the emulator",
        ),
        ("doctor emulator.toml", "is the file of the emulator; expected that of a station"),
        ("keys list --config su1.toml", "is the file of an agent"),
        ("keys create --dir station.toml", "Not a directory"),
        ("replay su1.toml", "is the file of an agent"),
        ("simulate station.toml", "expected that of an experiment"),
    ],
)
def test_the_wrong_kind_of_path_is_named(folder, words, message):
    done = run_cbs(*words.split(), cwd=folder)
    assert (done.returncode, message in done.stderr) == (2, True)


def test_a_legacy_code_page_is_named(folder, capsys):
    (folder / "saved.txt").write_bytes(
        ('idle_file = "#Büro"\n' + (folder / "su1.toml").read_text()).encode("cp1252")
    )
    assert main(["check", str(folder / "saved.txt")]) == 2
    assert "line 1" in capsys.readouterr().err


def test_a_recording_never_earns_a_lease(folder):
    (folder / "r.cf32").write_bytes(bytes(800))
    tables = read_toml(folder / "station.toml")
    tables["receiver"] = {"driver": "recording", "path": "r.cf32", "sample_rate_hz": 1e6}
    with pytest.raises(InputError, match="observe_only = true"):
        station_config(tables, folder / "station.toml")


VALUES = st.recursive(
    st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["name", "driver"]), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.data())
def test_no_value_anywhere_gives_a_traceback(folder, data):
    name = data.draw(st.sampled_from(["station.toml", "su1.toml", "emulator.toml"]))
    table = tables = read_toml(folder / name)
    key = data.draw(st.sampled_from(sorted(table)))
    if isinstance(table[key], dict | list) and data.draw(st.booleans()):
        table = table[key][0] if isinstance(table[key], list) else table[key]
        key = data.draw(st.sampled_from(sorted(table)))
    table[key] = data.draw(VALUES)
    (folder / "fuzzed.txt").write_text(tomli_w.dumps(tables))
    assert main(["check", str(folder / "fuzzed.txt")]) in (0, 2)
