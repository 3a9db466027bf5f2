"""A copy of every record that a journal has held, to check the journal against after a kill."""

import json
import time
from collections import Counter

from cbs.journal.blocks import Selection
from cbs.journal.reader import Journal
from cbs.journal.replay import replay
from cbs.journal.writer import JournalWriter
from cbs.report.gather import gather
from cbs.station.records import Record, heard_events
from tests.report.journals import save_as_release

_LASTING = ("start", "state", "agent", "fault")


class Ledger:
    def __init__(self, path, rng):
        self.path, self._rng = path, rng
        self.upgrading = False
        self.replayed = 0
        self._rows = []
        """The run, time and line of each record, from id 1 on."""
        self._lasting_ids = set()
        self._charged = []
        """For each packet of a transmitting station, in every journal so far."""

    def _filler(self, records):
        """Return an observer's run, which does not compress."""
        start = ("start", {"rules": {"observe_only": True}})
        packet = ("feedback", {"outcome": "ack", "exposed": False})
        noise = (
            ("commands", {"sent": self._rng.randbytes(200).hex()}) for _ in range(records // 2)
        )
        return [start, *(record for each in noise for record in (packet, each))]

    def add_filler(self):
        """Give the next station something to pack, and so something to drop."""
        writer, now_s = JournalWriter(self.path, None), time.monotonic()
        writer.append([Record(kind, now_s, data) for kind, data in self._filler(600)], now_s)
        writer.close(60)
        self.check_records(of_a_station=False)

    def turn_into_schema_1(self):
        """Write the journal anew as the release would, from the last run with a checkpoint on."""
        last = max(
            (run for run, _, line in self._rows if line.startswith(b'["checkpoint"')), default=2
        )
        rows = [(last - 1, time.time(), *record) for record in self._filler(9000)]
        rows += [(run, at_s, *json.loads(line)) for run, at_s, line in self._rows if run >= last]
        save_as_release(self.path.parent, ((*row[:3], json.dumps(row[3])) for row in rows))
        self._rows, self._lasting_ids = [], set()
        self.check_records(of_a_station=False)

    def check_records(self, of_a_station=True):
        """Compare the journal with the copy, take its new records, and return their last state."""
        with Journal(self.path) as journal:
            journal.check()
            store = journal.store
            self.upgrading, dropped_id = "records" in store.tables, store.last_dropped_id("details")
            found = {
                row_id: tuple(row)
                for block in store.blocks(Selection())
                for row_id, *row in zip(
                    block.ids.tolist(),
                    block.runs.tolist(),
                    block.times_s.tolist(),
                    block.lines,
                    strict=True,
                )
            }
        known, last_id = len(self._rows), max(found)
        assert not (self.upgrading and dropped_id), "records were dropped during the upgrade"
        assert last_id >= known, "the newest records are gone"
        assert found.keys() >= {*range(dropped_id + 1, last_id + 1), *self._lasting_ids}
        assert all(
            row == self._rows[row_id - 1] for row_id, row in found.items() if row_id <= known
        )
        state = "starting"
        for row_id in range(known + 1, last_id + 1):
            self._rows.append(found[row_id])
            kind, data = json.loads(found[row_id][2])
            if kind in _LASTING:
                self._lasting_ids.add(row_id)
            if kind == "state":
                state = data["reason"] or data["state"]
            if of_a_station and kind == "feedback" and data["outcome"] != "unheard":
                self._charged += [data["exposed"] and data["outcome"] != "ack"] * data.get(
                    "count", 1
                )
        return state

    def check_summaries(self):
        """See that each run's summaries count each of its packets once, and that replays agree."""
        if not self._rows:
            return
        packets = Counter()
        for run, _, line in self._rows:
            if line.startswith(b'["feedback"'):
                packets[run] += heard_events(json.loads(line)[1])
        with Journal(self.path) as journal:
            assert Counter({run.number: run.heard.packets for run in gather(journal)}) == packets
            outcomes = replay(journal)
        assert not any(outcome.differing for outcome in outcomes)
        self.replayed += sum(outcome.decisions for outcome in outcomes)

    def worst_window(self, window):
        """Return the most charged NACKs in any window, whichever runs it spans."""
        starts = range(len(self._charged))
        return max((sum(self._charged[start : start + window]) for start in starts), default=0)
