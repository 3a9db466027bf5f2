"""How `cbs decode` and `cbs record` present frames and feedback."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import repeat
from operator import methodcaller

from pydantic_core import to_json

from cbs.links.base import Details, Frame, JsonDetails, Record, Transmission

COLUMNS = f"{'record':<8}  {'what':<9}  details"
TABLE_HEADER = f"{'time_s':>12}  {'start_sample':>12}  {COLUMNS}"
_FIXED_FIELDS = {"record", "kind", "outcome"} | {
    f"{part}{end}_sample" for part in ("", "data_") for end in ("start", "end")
}
_from_numpy = methodcaller("item")


def encode(value: object) -> str:
    """Return JSON on one line, spaced as by `json.dumps`, which takes several times as long.

    JSON has no infinity, which is the SNR of a noiseless recording. It becomes null.
    """
    lines = to_json(value, indent=0, inf_nan_mode="null", fallback=_from_numpy)
    return lines.replace(b",\n", b", ").replace(b"\n", b"").decode()


_quoted = lru_cache(maxsize=64)(encode)


class Positions:
    """Turns a stream's indices, which skip lost samples, into places in the file."""

    def __init__(self) -> None:
        self.samples = 0
        self._starts: list[int] = [0]
        self._skipped: list[int] = [0]

    def add(self, start_sample: int, count: int) -> None:
        """Note the next block of the file."""
        if start_sample - self.samples != self._skipped[-1]:
            self._starts.append(start_sample)
            self._skipped.append(start_sample - self.samples)
        self.samples += count

    def place(self, records: Sequence[Record]) -> Iterable[tuple[Record, int]]:
        """Pair each record with its `skipped`."""
        if len(self._starts) == 1:
            return zip(records, repeat(0))
        return ((record, self.skipped(record.start_sample)) for record in records)

    def skipped(self, index: int) -> int:
        """Return what to subtract from the indices of a record that starts here."""
        # A frame whose preamble was cut is said to start before its run, so the nearest run wins.
        run = max(0, bisect_right(self._starts, index) - 1)
        if run + 1 < len(self._starts):
            run_end = self._starts[run + 1] - self._skipped[run + 1] + self._skipped[run]
            run += index >= run_end
        return self._skipped[run]


def json_lines(placed: Iterable[tuple[Record, int]]) -> list[str]:
    """Return each record's fixed fields, and then the link's details. Each comes with `skipped`."""
    lines = []
    sent, sent_members = None, ""
    for record, skipped in placed:
        details = record.details
        members = f", {details.members}" if type(details) is JsonDetails else _members(details)
        if isinstance(record, Frame):
            lines.append(
                f'{{"record": "frame", "start_sample": {record.start_sample - skipped}, '
                f'"kind": {_quoted(record.kind)}, '
                f'"end_sample": {record.end_sample - skipped}{members}}}'
            )
            continue
        if record.sent is not sent:
            sent, sent_members = record.sent, _sent_members(record.sent)
        lines.append(
            f'{{"record": "feedback", "start_sample": {record.start_sample - skipped}, '
            f'"outcome": {_quoted(record.outcome)}, '
            f'"data_start_sample": {record.data_start_sample - skipped}, '
            f'"data_end_sample": {record.data_end_sample - skipped}{members}{sent_members}}}'
        )
    return lines


def _members(details: Details) -> str:
    """Return details as they go on in a JSON object, but for any with the name of a fixed field."""
    free = {key: value for key, value in details.items() if key not in _FIXED_FIELDS}
    return f", {encode(free)[1:-1]}" if free else ""


@lru_cache(maxsize=1024)
def _sent_members(sent: Transmission | None) -> str:
    return _members(sent_details(sent))


@lru_cache(maxsize=1024)
def sent_details(sent: Transmission | None) -> Details:
    """Return how a packet was sent, as details of its feedback."""
    if sent is None:
        return {}
    return {
        "airtime_s": sent.airtime_s and round(sent.airtime_s, 9),
        "rate_mbps": sent.rate_bps and round(sent.rate_bps / 1e6, 2),
        "length": sent.size_bytes,
        "repeat": sent.repeat,
    }


def describe(details: Details) -> str:
    """Return details as `key=value` words."""
    return " ".join(
        f"{key}={value:.6g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in details.items()
        if value is not None
    )


def table_row(record: Record, sample_rate_hz: float, skipped: int = 0) -> str:
    """Return a record as a row under TABLE_HEADER."""
    start = record.start_sample - skipped
    return f"{start / sample_rate_hz:12.6f}  {start:12d}  {table_cells(record)}"


def table_cells(record: Record) -> str:
    """Return the cells under COLUMNS."""
    if isinstance(record, Frame):
        name, what, details = "frame", str(record.kind), record.details
    else:
        name, what = "feedback", record.outcome
        details = {**record.details, **sent_details(record.sent)}
    return f"{name:<8}  {what:<9}  {describe(details)}".rstrip()


def not_understood(counts: Mapping[str, int]) -> list[str]:
    """Return a line that names what was heard and could not be read, if anything was.

    >>> not_understood({"802.11n (HT)": 2, "802.11ac (VHT)": 1800})
    ['heard and not understood: 1,800 of 802.11ac (VHT), 2 of 802.11n (HT)']
    """
    named = ", ".join(f"{count:,} of {name}" for name, count in Counter(counts).most_common())
    return [f"heard and not understood: {named}"] if named else []


@dataclass
class Tally:
    """Counts of frames and feedback."""

    frames: int = 0
    outcomes: Counter[str] = field(default_factory=Counter)

    def add(self, records: Iterable[Record]) -> None:
        for record in records:
            if isinstance(record, Frame):
                self.frames += 1
            else:
                self.outcomes[record.outcome] += 1

    def __str__(self) -> str:
        counts = ", ".join(f"{self.outcomes[o]} {o}" for o in ("ack", "nack", "unheard"))
        return f"frames: {self.frames}; feedback: {counts}"


def show(lines: list[str]) -> None:
    """Print these lines at once, for whoever reads the other end of a pipe."""
    if lines:
        print("\n".join(lines), flush=True)
