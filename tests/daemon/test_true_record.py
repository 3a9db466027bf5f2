"""The journal, the log and the report say what happened, and not what was asked for."""

import asyncio
from types import SimpleNamespace

import pytest
from structlog.testing import capture_logs

from cbs.cli.main import main
from cbs.daemon import commands
from cbs.daemon.operator import Request
from cbs.daemon.state_dir import StateDir
from cbs.daemon.status_log import StatusLogger
from cbs.errors import InputError
from cbs.feedback.source import RadioStatus
from cbs.journal.reader import Journal
from cbs.report.gather import gather
from cbs.station.mutes import Mutes
from cbs.station.records import Record, snapshot_of
from tests.report.journals import EPOCH_S, Script
from tests.station.world import World
from tests.web.statuses import status, su


def unreadable_keys():
    raise InputError("su1.pub: is no key")


@pytest.mark.parametrize(
    ("action", "name", "error"),
    [
        ("resume", "su1", "cannot resume alone"),
        ("mute", "su9", "no SU named 'su9'"),
        ("forget", "gone", "no SU named 'gone'"),
        ("reload-keys", None, "is no key"),
    ],
)
def test_a_running_station_logs_and_records_a_refusal_as_one(
    tmp_path, monkeypatch, action, name, error
):
    (tmp_path / "muted").touch()
    (tmp_path / "muted.gone").touch()
    records, logged = [], []
    machine = SimpleNamespace(silences=lambda: {"su1": "confirmed"})
    dispatcher = SimpleNamespace(machine=machine, record=lambda *record: records.append(record))
    config = SimpleNamespace(settings=SimpleNamespace(observe_only=False))
    reloader = SimpleNamespace(config=config, reload_keys=unreadable_keys)
    monkeypatch.setattr(
        commands, "log", SimpleNamespace(warning=lambda text, **_: logged.append(text))
    )
    with StateDir(tmp_path) as state:
        answer = commands.OperatorCommands(dispatcher, state, None, reloader).answer
        with pytest.raises(InputError, match=error):
            asyncio.run(answer(Request(action=action, su=name), 7))
    ((kind, data),) = records
    assert (kind, data["action"], error in data["error"]) == ("operator", action, True)
    assert logged == ["operator's request refused"]


def test_a_refusal_by_a_stopped_station_is_recorded_and_reported_as_one(tmp_path, capfd):
    Script().start().checkpoint(["su1"]).stop().save(tmp_path)
    for words, code in ((["mute"], 0), (["resume", "su1"], 2), (["resume"], 0)):
        assert main([*words, "--state-dir", str(tmp_path)]) == code
    assert "Resumed su1" not in capfd.readouterr().out
    assert main(["report", str(tmp_path), "--out", "-"]) == 0
    page = capfd.readouterr().out
    assert all(text in page for text in (">mute<", ">resume su1, refused: all SUs are", ">resume<"))


def test_faults_of_agents_and_radios_reach_the_report_and_the_export(tmp_path, capfd):
    script = Script().start().add("agent", su="su1", state="fault", fault="unplugged")
    logger = StatusLogger(lambda kind, data: script.wait(1).add(kind, **data))
    with capture_logs():
        for agent, fault in [
            ("live", ""),
            ("slow", "overflow"),
            ("idle", "overflow"),
            ("live", ""),
        ]:
            logger.take(status(sus=[su(agent=agent)], radio=RadioStatus(fault=fault)))
    path = script.add("agent", su="su1", state="away", fault="").save(tmp_path)
    main(["export", str(path), "--kind", "fault"])
    assert [line.split(",")[4:] for line in capfd.readouterr().out.splitlines()[1:]] == [
        ["the agent of su1", "it confirms late"],
        ["the station's radio", "overflow"],
        ["the agent of su1", ""],
        ["the station's radio", ""],
    ]
    main(["export", str(path), "--kind", "agent"])
    assert "su1,fault,unplugged" in capfd.readouterr().out
    main(["report", str(path), "--out", "-"])
    page = capfd.readouterr().out
    for text in (
        "su1: its radio has a fault: unplugged",
        "su1: its agent is away",
        "radio: overflow",
    ):
        assert text in page


@pytest.mark.parametrize("trouble", ["backlog", "muted and deaf", "late blocks"])
def test_after_a_kill_the_status_and_the_report_give_the_pus_true_rate(tmp_path, trouble):
    world = World(tmp_path).warm_up()
    world.kill_station()
    world.start_station()
    world.records, script = [], Script().start()
    script.rows[0][3]["rules"]["protects"] = "packets"
    # The agents' old leases run on, while the new station is silent.
    if trouble == "backlog":
        world.stalled_until_s = world.now_s + 3
    for second in range(8):
        world.tell(
            world.station.set_mutes, Mutes(everyone=trouble == "muted and deaf" or second > 4)
        )
        world.samples = trouble != "muted and deaf" or second > 3
        world.block_steps = 23 if trouble == "late blocks" else 1
        world.run(1)
        world.records.append(
            Record("snapshot", world.clock("station"), snapshot_of(world.station.status()))
        )
    script.rows += [
        (1, EPOCH_S + at_s - world.now_s + 8, kind, data) for kind, at_s, data in world.records
    ]
    with Journal(script.save(tmp_path / "report")) as journal:
        (run,) = gather(journal)
    silent = world.station.status().feedback.sus_silent
    assert silent.packets / silent.seconds == pytest.approx(25, rel=0.1)
    assert run.packets_per_s(run.heard, sus_on=False) == pytest.approx(
        silent.packets / silent.seconds, rel=1e-3
    )
