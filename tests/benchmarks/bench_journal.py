"""What the journal costs and holds, on the records of real stations. It takes about two minutes."""

import dataclasses
import json
import random
import shutil
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from cbs.journal.blocks import Block, Period, Selection
from cbs.journal.reader import FILE_NAME
from cbs.journal.schema import TIERS, transaction
from cbs.journal.upkeep import Upkeep
from cbs.journal.writer import JournalWriter
from cbs.station.records import Record, heard_events, snapshot_of
from tests.benchmarks.bench_report import measure
from tests.benchmarks.figure import Figure
from tests.report.journals import EPOCH_S, pack, save_as_release, writable
from tests.station.adaptive.cases import LINKS
from tests.station.adaptive.loop import Loop
from tests.station.world import World

DEFAULT_MB, DAY_S = 1000, 86400
FSK_S, WIFI_S = 60, 20
SMALL_MB = 10
"""To fill the default size with real records takes ten minutes, so a smaller one is scaled up."""


def tier_bytes(path):
    with writable(path) as store:
        return dict(store.db.execute("SELECT name, bytes FROM tiers"))


def used_bytes(path):
    with writable(path) as store:
        names = ("page_count", "freelist_count", "page_size")
        pages, free, size = (store.db.execute(f"PRAGMA {name}").fetchone()[0] for name in names)
    return (pages - free) * size


def probes_in(records):
    return sum(record.kind == "ask" for record in records)


def packets_in(records):
    return sum(heard_events(data) for kind, _, data in records if kind == "feedback")


class Daemon:
    """Adds the records that the daemon adds to those of a simulated station."""

    def __init__(self):
        self.records, self._confirmed = [], []

    def take(self, outputs, now_s):
        if outputs is None:
            return
        self.records += outputs.records
        self._confirmed += outputs.confirmations
        if outputs.commands:
            sent = [(command.su, command.seq, command.power_mw) for command in outputs.commands]
            self.records.append(Record("confirmations", now_s, {"applied": self._confirmed}))
            self.records.append(Record("commands", now_s, {"sent": sent}))
            self._confirmed = []

    def watch(self, simulation, seconds):
        """Run a simulation on, and return a start and its records, with times from zero."""
        start_s, station, rng = simulation.now_s, simulation.station, random.Random(0)
        self.records = station.checkpoint(True, start_s).records
        for _ in range(seconds):
            simulation.run(1)
            self.records.append(Record("snapshot", simulation.now_s, snapshot_of(station.status())))
        # The simulated clock moves in even steps, which would compress better than real times do.
        late_s = {(kind, at_s): rng.uniform(0, 0.001) for kind, at_s, _ in self.records}
        records = [
            Record(k, at_s - start_s + late_s[k, at_s], data) for k, at_s, data in self.records
        ]
        return Record("start", 0.0, {"rules": dataclasses.asdict(simulation.bounds)}), records


def fsk(folder):
    """Five SUs, and a PU that sends 25 packets a second."""
    daemon = Daemon()

    class Watched(World):
        def tell(self, *arguments, **options):
            daemon.take(outputs := super().tell(*arguments, **options), self.now_s)
            return outputs

    start, records = daemon.watch(Watched(folder, limits_dbm=(-3, 10, 3, 23, 16)).warm_up(), FSK_S)
    path, packets = folder / "fsk", packets_in(records)
    with appending(path, DEFAULT_MB, start) as write:
        empty_bytes = used_bytes(path)
        write(Block.of(records, 0, 1, 0.0), EPOCH_S)
    each = (used_bytes(pack(path)) - empty_bytes) / packets
    yield Figure("FSK: packets", packets / FSK_S, "a second")
    yield Figure("FSK: probes", probes_in(records) / FSK_S, "a second")
    yield Figure("FSK: the journal grows by, for each packet", each, "bytes", at_most=150)


def wifi_records():
    """Return a start, and WIFI_S of a station that protects the throughput of a Wi-Fi link."""
    daemon = Daemon()

    class Watched(Loop):
        def _take(self, outputs):
            super()._take(outputs)
            daemon.take(outputs, self.now_s)

    return daemon.watch(Watched(LINKS["AARF"]).run(5), WIFI_S)


def writing(folder, start, records):
    """Give a writer the records in batches of a fifth of a second, and time its thread."""
    writer = JournalWriter(folder / "written", DEFAULT_MB)
    (thread,) = (thread for thread in threading.enumerate() if thread.name == "journal")
    clock, size = time.pthread_getcpuclockid(thread.ident), len(records) // (5 * WIFI_S) + 1
    writer.append([start], 0.0)
    writer.flush(60)
    before_s, rounds = time.clock_gettime(clock), 3
    for turn in range(rounds):
        for first in range(0, len(records), size):
            batch = records[first : first + size]
            writer.append([r._replace(time_s=r.time_s + turn * WIFI_S) for r in batch], 0.0)
            writer.flush(60)
    used_us = 1e6 * (time.clock_gettime(clock) - before_s) / rounds
    writer.close(60)
    yield Figure(
        "Wi-Fi: the writer's processor time, for each packet", used_us / packets_in(records), "µs"
    )


@contextmanager
def appending(path, max_mb, start):
    """Yield a function that writes a block at a time and does the upkeep, as the writer does."""
    with writable(path) as store:
        upkeep = Upkeep(store, max_mb)

        def write(block, time_s):
            """Return whether records have been dropped yet."""
            ids = block.ids - block.ids[0] + store.ends()[2] + 1
            with transaction(store.db):
                store.put_block(
                    "recent", Block(ids, block.runs, block.times_s + time_s, block.lines)
                )
            upkeep.keep_up(len(block.text))
            return store.last_dropped_id("details") > 0

        write(Block.of([start], 0, 1, 0.0), EPOCH_S)
        yield write


def reported(name, path, *words):
    out = path.with_name("report.html")
    seconds, processor_s, peak_mb = measure("report", path, "--out", out, *map(str, words))
    assert "The worst " in out.read_text()
    yield Figure(f"cbs report, {name}: time", seconds, "s", at_most=10)
    yield Figure(f"cbs report, {name}: processor time", processor_s, "s")
    yield Figure(f"cbs report, {name}: peak memory", peak_mb, "MB", at_most=500)


def span(folder, start, records):
    """Write Wi-Fi until records are dropped. They repeat, but never within one block."""
    path, whole, time_s = folder / "small", Block.of(records, 0, 1, 0.0), EPOCH_S
    size = len(whole) // 20 + 1
    parts = [whole[first : first + size] for first in range(0, len(whole), size)]
    with appending(path, SMALL_MB, start) as write:
        while not max(write(part, time_s) for part in parts):
            time_s += WIFI_S
    sizes, hours = tier_bytes(path), (time_s - EPOCH_S) / 3600 * DEFAULT_MB / SMALL_MB
    yield Figure("Wi-Fi that the default size holds in full", hours, "h", at_least=6)
    least = TIERS["details"].share * sum(sizes.values()) / sizes["details"]
    yield Figure("the same, were every other tier full too", hours * least, "h", at_least=6)
    yield from reported("the last 15 minutes of Wi-Fi", path, "--since", time_s - 900)


def months(folder, start, records):
    """Write 90 days, each hour with a second of Wi-Fi and enough noise to overfill the journal."""
    path, whole = folder / FILE_NAME, Block.of(records, 0, 1, 0.0)
    rng = random.Random(0)
    seconds = [whole.select(Selection(period=Period(n, n + 1))) for n in range(WIFI_S)]
    for second in seconds:
        # No report reads commands, so this one need not be JSON, which would be slow to compress.
        noise = b'["commands",' + rng.randbytes(450_000).replace(b"\n", b" ")
        second.lines[second.places_of(["commands"])[0]] = noise
    with appending(path, DEFAULT_MB, start) as write:
        for hour in range(90 * 24):
            full = write(seconds[hour % WIFI_S], EPOCH_S + 3600 * hour)
    assert full
    yield Figure("a full journal", path.stat().st_size / 1e6, "MB", at_most=DEFAULT_MB)
    sizes = tier_bytes(path)
    yield Figure("an hour's summary, five SUs", sizes["hours"] / (90 * 24), "bytes")
    yield from reported("90 days", path)
    day = ("--since", EPOCH_S + 30 * DAY_S, "--until", EPOCH_S + 31 * DAY_S)
    yield from reported("one day, 60 days ago", path, *day)


def crash_loop(folder, start, records):
    path, runs = folder / "crashes", 2000
    first = Block.of([start, *records[:100]], 0, 1, 0.0)
    with appending(path, DEFAULT_MB, start) as write:
        for run in range(1, runs + 1):
            write(dataclasses.replace(first, runs=first.runs + run), EPOCH_S + 5 * run)
    each = tier_bytes(pack(path))["days"] / runs
    room = 0.9e6 * DEFAULT_MB * TIERS["days"].share
    yield Figure("runs whose summaries the default size is sure to hold", room / each)
    yield from reported(f"a crash loop of {runs} runs", path)


def changes_of_state(folder):
    """Silences for the budget at random, among the other records of Wi-Fi."""
    rng, path, count = random.Random(0), folder / "states", 100_000
    states = [{"state": "transmitting", "reason": None}, {"state": "silent", "reason": "budget"}]
    block = Block.of([Record("state", 0.0, states[n % 2]) for n in range(count)], 1, 1, EPOCH_S)
    gaps_s = [rng.expovariate(5) for _ in range(count)]
    for n in range(1, count):
        block.times_s[n] = block.times_s[n - 1] + gaps_s[n]
        block.ids[n] = block.ids[n - 1] + 1 + round(900 * gaps_s[n])
    with writable(path) as store:
        for first in range(0, count, 4000):
            store.put_block("states", block[first : first + 4000])
    each = tier_bytes(path)["states"] / count
    yield Figure("a change of state that is kept", each, "bytes")
    room = 0.9e6 * DEFAULT_MB * TIERS["states"].share
    yield Figure(
        "changes of state that 90 days are sure to hold", room / each / (90 * DAY_S), "a second"
    )


def upgrade(folder, start, records):
    """Open a journal of the release, and pack it."""
    lines = [(kind, at_s, json.dumps(data)) for kind, at_s, data in [start, *records]]
    rows = (
        (1, EPOCH_S + turn * WIFI_S + at_s, kind, text)
        for turn in range(30)
        for kind, at_s, text in lines[turn > 0 :]
    )
    path = save_as_release(folder / "old", rows)
    size_gb, started_s = path.stat().st_size / 1e9, time.monotonic()
    JournalWriter(path, None).close(60)
    yield Figure(
        f"opening {1e3 * size_gb:.0f} MB of schema 1", time.monotonic() - started_s, "s", at_most=1
    )
    started_s = time.process_time()
    pack(path)
    yield Figure("packing it: processor time", (time.process_time() - started_s) / size_gb, "s/GB")
    shutil.rmtree(path.parent)


def run():
    with tempfile.TemporaryDirectory() as name:
        folder, (start, records) = Path(name), wifi_records()
        yield Figure("Wi-Fi: packets", packets_in(records) / WIFI_S, "a second", at_least=2500)
        yield Figure("Wi-Fi: probes", probes_in(records) / WIFI_S, "a second")
        for part in (writing, upgrade, span, months, crash_loop):
            yield from part(folder, start, records)
        yield from changes_of_state(folder)
        yield from fsk(folder)
