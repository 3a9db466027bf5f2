"""Turns the scheduler's debug log of an srsRAN Project gNB into a station's JSON lines.

tail -s 0.005 -F gnb.log | python srsran_log.py N_PRB SCS_KHZ > feedback.fifo

It is written from docs/links.md alone, and has never run against a real gNB.
"""

import json
import re
import sys
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any

HEARTBEAT_S = 0.005
STAMP = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+")
SENT = re.compile(r"- UE PDSCH: .*?c-rnti=(\w+) h_id=(\d+) .*?rb=\[(\d+)\.\.(\d+)\).*? tbs=(\d+)")
ANSWER = re.compile(r"- HARQ-ACK: .*?rnti=(\w+) .*?h_id=(\d+) ack=(\d)")


def translate(log: Iterable[str], n_prb: int, scs_khz: int) -> Iterator[dict[str, Any]]:
    """Yield the fields of each line, less `version` and `seq`."""
    time_s = beat_s = 0.0
    waiting: dict[tuple[str, str], dict[str, Any]] = {}
    for text in log:
        if stamp := STAMP.match(text):
            # The heartbeat takes the log's time, not ours, so a gNB that stalls shows as deafness.
            time_s = datetime.fromisoformat(stamp[0]).replace(tzinfo=UTC).timestamp()
            if abs(time_s - beat_s) >= HEARTBEAT_S:
                beat_s = time_s
                yield {"time_s": time_s}
        elif sent := SENT.match(text):
            rnti, process, low, high, size = sent.groups()
            # A packet's airtime is its share of a slot, so that its rate follows the MCS.
            airtime_s = (int(high) - int(low)) / n_prb * 0.015 / scs_khz
            # It goes on the air a few slots after this entry, and before its answer is logged.
            waiting[rnti, process] = {
                "receiver": rnti,
                "start_s": time_s,
                "airtime_s": airtime_s,
                "size_bytes": int(size),
                "rate_bps": 8 * int(size) / airtime_s,
            }
        elif (answer := ANSWER.match(text)) and (
            packet := waiting.pop((answer[1], answer[2]), None)
        ):
            # 1 is an ACK, 0 a NACK, and 2 no answer, as when the UE missed the grant.
            yield {"time_s": time_s, "outcome": "ack" if answer[3] == "1" else "nack", **packet}


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    for seq, fields in enumerate(translate(sys.stdin, int(sys.argv[1]), int(sys.argv[2]))):
        print(json.dumps({"version": 1, "seq": seq, **fields}), flush=True)
