"""The two ways to name a configuration."""

from pathlib import Path

import pytest

from cbs.cli.main import main, parse


@pytest.mark.parametrize(
    "line",
    [
        *(f"{command} @" for command in ("agent", "emulate", "simulate", "status", "calibrate")),
        "run --observe-only @",
        "mute @",
        "resume @ su1",
        "forget su1 @",
        "keys create su1 su2 @",
        "keys @ list",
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


@pytest.mark.parametrize("command", ["run", "agent", "emulate", "simulate", "status"])
def test_a_file_of_any_name_needs_no_flag_where_it_can_be_nothing_else(command):
    assert parse([command, "site.conf"]).config == Path("site.conf")
    for words in (["a.conf", "b.conf"], ["a.toml", "b.conf"], ["--sit"]):
        with pytest.raises(SystemExit):
            parse([command, *words])


@pytest.mark.parametrize("command", ["replay", "report", "export"])
def test_the_stations_file_names_its_journal(command, tmp_path):
    for name, flags in (("a.toml", []), ("a.conf", ["--run", "1", "--config"])):
        (tmp_path / name).write_text('state_dir = "kept"')
        assert parse([command, *flags, str(tmp_path / name)]).journal == tmp_path / "kept"


@pytest.mark.parametrize("command", ["resume", "forget"])
def test_an_agents_file_is_not_taken_for_an_order_about_every_su(command, tmp_path, capsys):
    assert main(["init", str(tmp_path)]) == 0
    assert main([command, str(tmp_path / "su1.toml")]) == 2
    assert "is the file of an agent" in capsys.readouterr().err
