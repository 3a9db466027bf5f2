import copy
import re
from html import unescape

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs.cli.main import main
from cbs.emulator.lockstep import Lockstep
from cbs.emulator.scenario import Scenario
from cbs.errors import InputError
from cbs.journal.reader import Journal
from cbs.report.gather import gather
from cbs.report.page import page, verdict
from cbs.station.records import snapshot_of
from tests.report.journals import EPOCH_S, Script, change, pack
from tests.web.statuses import by_throughput, harmless, several, su


def read(path, number=None):
    """Return the runs, and the words of their page, which packing the journal must not change."""
    runs, words = read_as_it_is(path, number)
    assert read_as_it_is(pack(path), number)[1] == words
    return runs, words


def read_as_it_is(path, number=None):
    with Journal(path) as journal:
        runs = gather(journal, number)
    html = page(runs, "journal")
    assert not re.search(r'="[^"]*\b(nan|inf)\b', html)
    return runs, " ".join(unescape(re.sub(r"<[^>]*>", " ", html.partition("<body>")[2])).split())


@settings(max_examples=40)
@given(st.lists(st.text("AANanJ", max_size=25), min_size=1, max_size=3), st.integers(1, 12))
def test_the_worst_window_is_what_counting_every_window_gives(tmp_path_factory, parts, window):
    script = Script()
    for letters in parts:
        script.start(window=window).state().hear(letters).stop()
    runs, _ = read(script.save(tmp_path_factory.mktemp("state")))
    before = ""
    for run, letters in zip(runs, parts, strict=True):
        windows = [(before + letters[: end + 1])[-window:] for end in range(len(letters))]
        worst = max((seen.count("N") + seen.count("J") for seen in windows), default=None)
        assert (run.heard.worst and run.heard.worst.charged) == worst
        if letters:
            assert np.nanmax(run.curves.most_spent) == worst
        before += letters


@pytest.mark.parametrize(
    ("letters", "gist"),
    [
        ("NNNnnnaaaaNNN", "Budget kept"),
        ("NNNaaaaaaN", "Budget exceeded"),
        ("NNNJ", "Budget exceeded"),
        ("", "Nothing to judge"),
    ],
)
def test_the_verdict(tmp_path, letters, gist):
    runs, text = read(Script().start().state().hear(letters).stop().save(tmp_path))
    assert verdict(runs)[1] == gist
    assert gist in text


def test_a_window_reaches_back_past_a_restart_an_observer_and_an_offline_command(tmp_path):
    script = Script().start().state().hear("aaNN").stop().offline("mute")
    script.start(observe_only=True).state(state="observing").hear("n" * 30).stop()
    path = script.start().state().hear("NN").save(tmp_path)
    runs, text = read(path)
    assert [run.heard.worst and run.heard.worst.charged for run in runs] == [2, None, None, 4]
    for words in (
        "Budget exceeded",
        "begins in an earlier run",
        "command while stopped",
        "crashed",
    ):
        assert words in text
    (alone,), _ = read(path, 4)
    assert alone.heard.worst.charged == 4


def test_a_new_budget_does_not_judge_the_nacks_of_the_old(tmp_path):
    script = Script().start().hear("NNN").stop().start(protection=0.9).hear("aaa").stop()
    assert verdict(read(script.save(tmp_path))[0])[1] == "Budget kept"


def test_each_receiver_is_judged_by_its_own_window_and_budget(tmp_path):
    script = Script().start(laptop=0.7, phone=0.9).state()
    # Pooled, no window would hold more than one NACK of the phone's.
    script.hear("N", receiver="phone").hear("A" * 20 + "NNN", receiver="laptop")
    script.add("snapshot", **snapshot_of(several())).stop()
    script.start(laptop=0.7, phone=0.9).state().hear("aN", receiver="phone").stop()
    (first, second), text = read(script.save(tmp_path))
    assert [pu.worst.charged for pu in first.receivers.values()] == [3, 1]
    assert (first.heard.packets, first.heard.sus_on.nacks) == (24, 4)
    assert first.curves.packets_per_s @ np.diff(first.curves.edges_s) == pytest.approx(24)
    assert (second.tightest, second.heard.worst.charged, second.heard.budget.allowed) == (
        "phone",
        2,
        1,
    )
    for words in (
        "Budget exceeded The worst window of 10 packets at phone, in run 2, held 2",
        "laptop su1 3 of 3 13.0% – 23 0",
        "phone su2 1 of 1 100.0% – 1 0",
        "a00009 any 52.0% 1.0% 500",
        "su2 3.0 1.5 to 4.5 – – 20.0 0.0% 1.00 100.0%",
    ):
        assert words in text


def test_gaps_are_charged_as_estimates_and_only_likely_ones_are_jams(tmp_path):
    script = Script().start().state().hear("A", count=5).hear("J", odds=0.3).hear("N")
    (run,), text = read(script.hear("J", odds=0.9, count=2).stop().save(tmp_path))
    assert (run.heard.packets, run.heard.jams, run.heard.worst.charged) == (6, 1, 4)
    assert "Of those, 3 went unheard, and are estimated" in text


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.sampled_from("ANan"), st.integers(1, 9)), min_size=1), st.integers(1, 20)
)
def test_a_run_of_like_events_counts_as_each_of_them(tmp_path_factory, entries, window):
    script, letters = Script(), "".join(letter * count for letter, count in entries)
    for part in (entries[: len(entries) // 2], entries[len(entries) // 2 :]):
        script.start(window=window).state()
        for letter, count in part:
            script.hear(letter, count=count)
    runs, _ = read(script.save(tmp_path_factory.mktemp("state")))
    worst = max(
        (run.heard.worst for run in runs if run.heard.worst), key=lambda worst: worst.charged
    )
    assert worst.charged == max(letters[k : k + window].count("N") for k in range(len(letters)))
    assert worst.events <= window
    assert sum(run.heard.packets for run in runs) == len(letters)
    assert sum(run.heard.sus_silent.nacks for run in runs) == letters.count("n")


@pytest.mark.parametrize("trimmed", [False, True])
@pytest.mark.parametrize(
    ("owed", "verdict"),
    [
        (0, "Budget kept The worst 3.8 s of traffic lost 300 of 380 ms allowed"),
        (900, "Budget exceeded The worst 3.8 s of traffic lost 390 of 380 ms allowed"),
    ],
)
def test_a_budget_of_throughput_is_judged_by_the_time_lost(tmp_path, trimmed, owed, verdict):
    script = Script().start(window=38_000, protection=0.9).checkpoint(window=38_000, protection=0.9)
    script.rows[0][3]["rules"] |= {"protects": "throughput", "max_feedback_rate_hz": 10_000}
    script.rows[1][3]["max_feedback_rate_hz"] = 10_000
    script.rows[1][3]["memory"]["basis"] = {"protected": {"protects": "throughput"}}
    script.state().hear("N", count=5000)
    # The first charge has left the window before the last two are made.
    for charged in (1500, 0, 0, 0, 1000):
        script.wait(1).add("charge", slots=10_000, charged=charged)
        script.add("snapshot", **snapshot_of(by_throughput()))
    script.add("charge", slots=2000, charged=2000, owed=owed)
    script.rows = script.rows[trimmed:]
    _, text = read(script.save(tmp_path))
    assert verdict in text
    assert "pu 22.5 Mbit/s 22.5 Mbit/s 25.0 Mbit/s 48.0 Mbit/s 54.0 Mbit/s 90.0% 90.0%" in text


def test_silences_and_the_primary_users_traffic(tmp_path):
    script = Script().start().state("listening").hear("a" * 39 + "n", gap_s=0.1)
    script.state().hear("A" * 18 + "NN", gap_s=0.5).state("muted").hear("a" * 20, gap_s=0.1)
    script.add("feedback", outcome="unheard", exposed=False, count=7)
    script.state("no_samples").wait(30).state("muted").hear("a" * 40, gap_s=0.1).stop()
    (run,), text = read(script.save(tmp_path))
    time_by_cause = {
        cause: (s.count, s.total_s, s.longest_s) for cause, s in run.causes.totals.items()
    }
    assert {cause: np.round(taken, 3).tolist() for cause, taken in time_by_cause.items()} == {
        "listening": [1, 4, 4],
        "transmitting": [1, 10, 10],
        "muted": [2, 6, 4],
        "no_samples": [1, 30, 30],
    }
    assert sum(run.curves.shares.values()) == pytest.approx(1)
    assert run.curves.shares["no_samples"] @ np.diff(run.curves.edges_s) == pytest.approx(30)
    for words in (
        "an operator muted the SUs 2 6.0 s 4.0 s",
        "SUs on 10.0% 2.0 20 2",
        "SUs silent 1.0% 10.0 100 1",
        "Time transmitting 20.0%",
        "7 unheard",
    ):
        assert words in text


def test_sus_that_come_and_go(tmp_path):
    script = Script().start().state().snapshot(su("old", rate_bps_per_hz=4.0), harmless())
    script.wait(1).snapshot(harmless(), su("new", power_dbm=None, rate_bps_per_hz=0.0)).wait(
        1
    ).stop()
    (run,), text = read(script.save(tmp_path))
    assert run.su_rate.value == (5 + 1) / 2
    assert np.isnan(run.curves.sus["old"][-1]).all()
    assert "old 3.0 1.5 to 4.5 −10.0 −10.0 20.0 100.0% 4.00" in text
    assert "new 3.0 1.5 to 4.5 – – 20.0 0.0% 0.00" in text
    assert "far above its maximum – −10.0 −10.0 20.0" in text
    assert "23.5" not in text


def test_a_long_run_is_thinned_but_keeps_its_ends_and_its_early_learning(tmp_path):
    script = Script().start().state()
    for second in range(1, 3001):
        script.wait(1).snapshot(su(limit_dbm=second / 100), probes=second)
    (run,), _ = read(script.save(tmp_path))
    curve = run.curves.sus["su1"]
    assert len(curve) <= 300
    # The first bin ends with the clock's minute.
    assert (curve[0, 1], curve[-1, 1]) == (0.39, 30.0)
    assert list(run.widths_db.values())[:5] == [(n, 3.0, 3.0, 3.0) for n in range(1, 6)]


@pytest.mark.parametrize("spared", [0, 1], ids=["start dropped", "start spared"])
def test_a_run_trimmed_by_retention_is_judged_on_what_is_left(tmp_path, spared):
    script = Script().start().state().hear("N" * 20).wait(500).hear("NNa").checkpoint().stop()
    path = script.save_as_release(tmp_path)
    change(path, "DELETE FROM records WHERE id > ? AND id <= 22", spared)
    (run,), text = read(path)
    assert (run.heard.worst.charged, run.heard.budget.allowed) == (2, 3)
    assert run.last_s - run.first_s == pytest.approx(0.2, abs=1e-3)
    assert "Earlier records were dropped" in text


def test_with_no_record_of_the_budget_it_is_not_called_kept(tmp_path):
    path = Script().start().hear("NNNNN").save_as_release(tmp_path)
    change(path, "DELETE FROM records WHERE id = 1")
    assert "Budget unknown" in read(path)[1]


def test_no_window_is_counted_across_lost_records(tmp_path):
    script = Script().start().state().hear("NN").wait(100).add("lost", records=5000).hear("NNN")
    (run,), text = read(script.stop().save(tmp_path))
    assert run.heard.worst.charged == 3
    assert run.causes.totals["transmitting"].total_s == pytest.approx(0.2, abs=1e-3)
    assert "as far as recorded" in text
    assert "5,000 records never reached the disk" in text


@pytest.mark.parametrize("step_s", [-3600, 86400 * 365])
def test_a_step_of_the_clock_is_put_down_to_no_cause(tmp_path, step_s):
    script = Script().start().state().hear("A" * 50).wait(step_s).hear("A" * 50).stop()
    (run,), _ = read(script.save(tmp_path))
    assert run.causes.totals["transmitting"].total_s == pytest.approx(9.9, abs=1e-3)
    assert run.clock_steps == (step_s < 0)


def test_of_many_runs_the_last_few_and_the_worst_are_drawn(tmp_path):
    script = Script()
    for number in range(1, 151):
        script.start().state().hear("a" * 10 + ("NNNNN" if number == 2 else "N") + "a" * 10).stop()
    runs, text = read(script.save(tmp_path))
    assert [run.number for run in runs if run.curves] == [2, *range(142, 151)]
    assert "in run 2, held 5 charged NACKs" in text
    assert "101 of 150 are listed" in text


def test_an_empty_journal_gives_a_page_that_says_so(tmp_path):
    assert "Nothing recorded" in read(Script().save(tmp_path))[1]
    (tmp_path / "unfinished.sqlite").touch()
    assert "Nothing recorded" in read(tmp_path / "unfinished.sqlite")[1]


def test_a_real_run_agrees_with_the_emulators_own_count(tmp_path):
    loop = Lockstep(Scenario(link="fsk", seed=1), learner={"method": "ep"})
    rules = loop.config.bounds
    script = Script().start(rules.window, rules.protection, config=loop.config.effective())
    for _ in range(12):
        script.rows += [(1, EPOCH_S + at_s, kind, data) for kind, at_s, data in loop.run(1.0)]
        script.rows.append((1, EPOCH_S + loop.now_s, "snapshot", snapshot_of(loop.status())))
    (run,), text = read(script.save(tmp_path))
    truth, status = loop.channel.truth(), loop.status()
    assert run.heard.worst.charged == truth["worst_window_nacks"] == status.budget.worst > 0
    assert run.heard.sus_on.nacks == status.feedback.charged
    for on in (True, False):
        assert run.packets_per_s(run.heard, on) == pytest.approx(25, rel=0.05)
    assert "link fsk" in text


def test_a_real_run_with_receivers_agrees_with_the_emulator_even_without_its_start(tmp_path):
    receivers = [{"name": "one", "share": 2}, {"name": "two"}]
    loop = Lockstep(Scenario(seed=1, protection=0.8, window=40, pu=receivers))
    script = Script()
    script.run = 1
    script.rows = [(1, EPOCH_S + at_s, kind, data) for kind, at_s, data in loop.run(12.0)]
    (run,), _ = read(script.save(tmp_path))
    for (name, counted), true in zip(
        run.receivers.items(), loop.channel.truth()["receivers"], strict=True
    ):
        assert (name, counted.budget.allowed) == (true["name"], 8)
        assert counted.worst.charged == true["worst_window_nacks"] > 0


def sound_rows():
    script = (
        Script().start(config={"link": {"name": "fsk"}}, pu=0.7, other=0.8).checkpoint().state()
    )
    script.add("snapshot", **snapshot_of(several())).hear("J", receiver="other", odds=0.9, count=2)
    script.add("snapshot", **snapshot_of(by_throughput())).add("charge", slots=5, charged=1, owed=2)
    script.snapshot(su()).hear("AN", gap_s=1).snapshot(su(), probes=9).add("lost", records=1)
    script.add("feedback", outcome="unheard", exposed=False, count=2).state("muted")
    return script.add("operator", action="mute", su=None, user_id=0).stop().rows


def places(value):
    """Yield each container and key within a record's data."""
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


ODD = [None, True, -1, 0, 1e308, 10**400, float("nan"), "", "\ud800", [], [None], {}, {"a": 1}]


@settings(max_examples=100)
@given(st.data())
def test_any_damage_gives_a_report_or_one_clear_error(tmp_path_factory, data):
    script = Script()
    script.rows = copy.deepcopy(sound_rows()[data.draw(st.sampled_from([0, 0, 0, 1])) :])
    spots = [spot for row in script.rows for spot in places(row[3])]
    container, key = spots[data.draw(st.integers(0, len(spots) - 1))]
    if data.draw(st.booleans()):
        container[key] = data.draw(st.sampled_from(ODD))
    else:
        del container[key]
    path = script.save_as_release(tmp_path_factory.getbasetemp())
    try:
        text = read_as_it_is(path)[1]
    except InputError as error:
        text = str(error)
        # The station must still be able to go on with it.
        assert "never reached the disk" in read_as_it_is(pack(path))[1]
    assert "is not a readable journal" in text or "Run 1" in text


@pytest.mark.parametrize(
    "damage",
    ["data = '{'", "data = '[]'", "data = x'ff'", "time_s = 'soon'", "time_s = 9e999"],
)
@pytest.mark.parametrize("command", ["report", "export"])
def test_a_damaged_row_leaves_the_old_output_as_it_was(tmp_path, capsys, command, damage):
    path, out = Script().start().hear("AAAA").save_as_release(tmp_path), tmp_path / "out" / "old"
    change(path, f"UPDATE records SET {damage} WHERE id = 4")
    out.parent.mkdir()
    out.write_text("before")
    code = main([command, str(path), "--out", str(out)])
    assert (code, out.read_text(), list(out.parent.iterdir())) == (2, "before", [out])
    assert "is not a readable journal" in capsys.readouterr().err
