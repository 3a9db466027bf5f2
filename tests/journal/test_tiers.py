"""What is kept of a long history, and that no figure depends on the tier that it comes from."""

import dataclasses
import json
import random
import sqlite3
from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs.journal.blocks import ALWAYS, Block, Period
from cbs.journal.reader import Journal
from cbs.journal.schema import TIERS
from cbs.journal.upkeep import Upkeep
from cbs.journal.writer import JournalWriter
from cbs.report.gather import gather
from cbs.report.page import page, widening
from cbs.station.records import Record, snapshot_of
from tests.report.journals import EPOCH_S, Script, drop, pack, writable
from tests.support import wait_for
from tests.web.statuses import by_throughput, several, su

MIDNIGHT_S = EPOCH_S + 6400
WINDOW = 12


def history(seed, steps=600):
    """Return hours of several runs around a midnight, with all that a summary has a figure for."""
    rng, script = random.Random(seed), Script().wait(3000)
    shown = [snapshot_of(several()), snapshot_of(by_throughput())]
    for step in range(steps):
        if step % 200 == 0:
            script.wait(rng.uniform(0, 9)).start(WINDOW, laptop=0.7, phone=0.9).checkpoint()
        script.wait(rng.choice([0.01, 1.0, 50.0, 50.0]) * rng.random())
        chance = rng.random()
        if chance < 0.5:
            receiver, count = rng.choice(["laptop", "phone"]), rng.randint(1, 4)
            script.hear(rng.choice("AAAANanJ"), receiver=receiver, count=count)
        elif chance < 0.7:
            script.state(rng.choice([None, None, "budget", "budget", "no_samples", "muted"]))
        elif chance < 0.8:
            script.snapshot(su(power_dbm=rng.uniform(-9, 9), limit_dbm=rng.random()), probes=step)
        elif chance < 0.9:
            script.add("snapshot", **rng.choice(shown) | {"probes": step})
        elif chance < 0.95:
            script.add("agent", su="su1", state=rng.choice(["live", "away"]), fault="")
        elif chance < 0.99:
            script.add("operator", action="mute", su=None, user_id=step)
        else:
            script.wait(rng.choice([-200, 200]))
        script.add("ask", cap_mw=[1.0], power_mw=[rng.random()])
    return script.stop()


def leaves(value, place=""):
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if not isinstance(value, dict | list | tuple):
        yield place, value
        return
    for key, part in value.items() if isinstance(value, dict) else enumerate(value):
        if key not in ("curves", "first_id", "last_id"):
            yield from leaves(part, f"{place}.{key}")


def runs_of(path, period=ALWAYS):
    with Journal(path) as journal:
        runs = gather(journal, period=period)
    assert page(runs, "", period)
    return runs


def figures(path, period=ALWAYS):
    found = dict(leaves(runs_of(path, period)))
    # Floats that are added in another order differ in their last digits.
    return {key: round(v, 6) if isinstance(v, float) else v for key, v in found.items()}


def rows_of(path, kinds=()):
    with Journal(path) as journal:
        return list(journal.rows(kinds))


def sizes(path):
    with closing(sqlite3.connect(path)) as db:
        query = "SELECT count(*), coalesce(sum(length(frame)), 0) FROM {}"
        found = {tier: db.execute(query.format(tier)).fetchone() for tier in TIERS}
        assert {t: size for t, (_, size) in found.items()} == dict(
            db.execute("SELECT name, bytes FROM tiers")
        )
    return {tier: count for tier, (count, _) in found.items()}


def pack_in_steps(path, step_bytes):
    with writable(path) as store:
        upkeep = Upkeep(store, 1000)
        upkeep._step_bytes = step_bytes
        upkeep.finish()
    return path


@given(
    st.lists(st.tuples(st.integers(0, 2**62), st.floats(allow_nan=False), st.text()), min_size=1)
)
@settings(max_examples=30)
def test_a_block_loses_nothing(entries):
    block = Block.of([Record("user", at_s, {"su": text}) for _, at_s, text in entries], 1, 7, 0.0)
    block = dataclasses.replace(block, ids=np.array([row_id for row_id, _, _ in entries]))
    rows = Block.unpack(block.pack()).rows()
    assert [(row.id, row.record.time_s, row.record.data["su"]) for row in rows] == entries


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_figure_is_the_same_from_records_and_from_each_tier_of_summaries(tmp_path, seed):
    path = history(seed).save(tmp_path)
    minutes = Period(MIDNIGHT_S - 1500, MIDNIGHT_S + 2040)
    # With each tier gone, the periods that the next one can still answer exactly.
    periods = [Period(MIDNIGHT_S - 1234.5, MIDNIGHT_S + 777.7), minutes]
    periods += [Period(MIDNIGHT_S, MIDNIGHT_S + 3600), Period(until_s=MIDNIGHT_S), ALWAYS]
    from_records, rows = [figures(path, period) for period in periods], rows_of(path)
    assert all(len(found) > 200 for found in from_records)
    pack_in_steps(path, 1 + 20_000 * seed)
    assert rows_of(path) == rows
    for first, gone in enumerate([(), ["details"], ["minutes"], ["hours"]]):
        drop(path, *gone)
        assert [figures(path, period) for period in periods[first:]] == from_records[first:]


def test_a_period_holds_just_the_records_within_it(tmp_path):
    script, period = history(2), Period(MIDNIGHT_S - 1234.5, MIDNIGHT_S + 777.7)
    packets, charged, seen, worst = Counter(), Counter(), "", 0
    for _, time_s, kind, data in script.rows:
        if kind == "feedback" and data["receiver"] == "phone":
            hit = data["exposed"] and data["outcome"] != "ack"
            seen += "AN"[hit] * data["count"]
            if period.since_s <= time_s < period.until_s:
                packets[data["exposed"]] += data["count"] * (data["outcome"] != "jam")
                charged[data["outcome"]] += data["count"] * hit
                worst = max(worst, seen[-WINDOW:].count("N"))
    phones = [run.receivers["phone"] for run in runs_of(pack(script.save(tmp_path)), period)]
    assert sum(phone.sus_on.packets for phone in phones) == packets[True] > 0
    assert sum(phone.sus_silent.packets for phone in phones) == packets[False] > 0
    assert sum(phone.sus_on.nacks for phone in phones) == charged["nack"] > 0
    assert max(phone.worst.charged for phone in phones if phone.worst) == worst


def test_a_period_is_widened_to_the_summaries_that_are_left_and_the_report_says_so(tmp_path):
    script = Script().wait(6400).start().state().hear("A" * 400, gap_s=30).stop()
    path, period = pack(script.save(tmp_path)), Period(MIDNIGHT_S + 3700, MIDNIGHT_S + 3800)
    for gone, first_s, last_s in [
        ((), 3700, 3800),
        (["details"], 3660, 3840),
        (["minutes"], 3600, 7200),
    ]:
        (run,) = runs_of(drop(path, *gone), period)
        assert (run.first_s - MIDNIGHT_S, run.last_s - MIDNIGHT_S) == (first_s, last_s)
        assert bool(widening([run], period)) == bool(gone)
        assert run.went_on


def test_after_the_clock_is_set_back_records_are_found_by_the_new_time(tmp_path):
    script = Script().wait(86400 * 365).start().state().hear("NN").wait(-86400 * 365).hear("AAA")
    (run,) = runs_of(drop(pack(script.save(tmp_path)), "details"), Period(EPOCH_S, EPOCH_S + 60))
    assert (run.heard.packets, run.heard.sus_on.nacks, run.clock_steps) == (3, 0, 1)


def busy_days(days, flickers):
    """Return a run with an action and a fault each day, and far more than fits in a small journal."""
    rng, script = random.Random(0), Script().start().checkpoint()
    for day in range(days):
        script.time_s = MIDNIGHT_S + day * 86400
        script.add("operator", action="mute", su=None, user_id=day).state("no_samples").state()
        script.add("agent", su="su1", state="fault", fault=f"day {day}").hear("AAN")
        for _ in range(flickers):
            script.wait(rng.random() / 9).state("budget").wait(rng.random() / 9).state()
        script.add("ask", noise=rng.randbytes(12_000).hex())
    return script


def test_a_small_journal_keeps_90_days_of_summaries_actions_and_faults(tmp_path):
    path = busy_days(90, flickers=30).save(tmp_path)
    lasting = ["start", "operator", "agent", "state"]
    before, rows = figures(path), rows_of(path, lasting)
    pack(path, max_mb=1)
    assert path.stat().st_size <= 1e6
    assert 10 < len(rows_of(path, ["ask"])) < 60
    assert (figures(path), rows_of(path, lasting)) == (before, rows)
    # The last checkpoint stays, however old it is.
    assert len(rows_of(path, ["checkpoint"])) == 1


@pytest.mark.slow
def test_a_flood_of_routine_changes_of_state_pushes_out_no_fault_and_no_figure(tmp_path):
    path = busy_days(10, flickers=2000).save(tmp_path)
    before = figures(path)
    pack(path, max_mb=0.25)
    reasons = Counter(row.record.data["reason"] for row in rows_of(path, ["state"]))
    assert reasons["no_samples"] == len(rows_of(path, ["operator"])) == 10
    assert 1000 < reasons["budget"] < 15_000
    assert figures(path) == before
    with Journal(path) as journal:
        ids = [row.id for row in journal.rows(after_id=journal.store.last_dropped_id("details"))]
    assert ids == list(range(ids[0], ids[-1] + 1))


def test_a_checkpoint_too_large_for_the_journal_does_not_wipe_out_the_history(tmp_path):
    script = busy_days(5, flickers=1).add(
        "checkpoint", noise=random.Random(0).randbytes(1_100_000).hex()
    )
    path = script.save(tmp_path)
    before = figures(path)
    assert figures(pack(path, max_mb=1)) == before
    assert len(rows_of(path, ["operator"])) == 5


def test_a_report_says_so_when_even_the_days_have_lost_their_oldest(tmp_path):
    script = Script()
    for _ in range(400):
        script.wait(3).start().state().hear("N")
    path = pack(script.save(tmp_path), max_mb=0.2)
    first, *others = runs_of(path)
    assert (first.number > 1, first.trimmed, others[-1].number) == (True, True, 400)
    assert not any(run.trimmed for run in others)
    assert not runs_of(path, Period(EPOCH_S + 1200))[0].trimmed


def test_a_step_that_fails_changes_nothing_and_is_done_again(tmp_path):
    path = history(3, steps=200).save(tmp_path)
    before = figures(path), rows_of(path)
    with writable(path) as store:
        store.db.execute(
            "CREATE TEMP TRIGGER fail BEFORE DELETE ON recent BEGIN SELECT RAISE(FAIL, 'full'); END"
        )
        with pytest.raises(sqlite3.Error, match="full"):
            Upkeep(store, 1000).finish()
    assert not any(sizes(path).values())
    assert (figures(pack(path)), rows_of(path)) == before


def test_the_writer_keeps_the_size_and_counts_every_record_that_it_drops(tmp_path):
    rng, path = random.Random(0), tmp_path / "j"
    writer = JournalWriter(path, max_mb=1)
    start = {"rules": {"window": 10, "protection": 0.9}}
    writer.append([Record("start", 0.0, start), Record("checkpoint", 0.0, {})], 0.0)
    for _ in range(60):
        nack = Record("feedback", 0.0, {"outcome": "nack", "exposed": False})
        writer.append([nack, Record("ask", 0.0, {"noise": rng.randbytes(40_000).hex()})], 0.0)
        assert writer.flush(60)
    wait_for(lambda: len(rows_of(path, ["ask"])) < 23, "retention")
    writer.close(60)
    assert 0.7e6 < path.stat().st_size <= 1e6
    ids = [row.id for row in rows_of(path)]
    assert (ids[:2], ids[-20:]) == ([1, 2], list(range(103, 123)))
    assert runs_of(path)[0].heard.sus_silent.nacks == 60


def test_a_crash_loop_is_packed_into_few_blocks(tmp_path):
    script = Script()
    for _ in range(300):
        script.wait(3).start(config={"text": json.dumps(list(range(200)))}).state().hear("N")
    path = pack(script.save(tmp_path))
    runs = runs_of(path)
    assert (len(runs), runs[-1].heard.worst.charged) == (300, 10)
    assert sizes(path)["actions"] == 1
