"""How `cbs decode` and `cbs record` present frames and feedback."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from operator import methodcaller
from typing import Any

from pydantic_core import to_json

from cbs.links.base import Details, Frame, LinkSettings, Record

TABLE_HEADER = f"{'time_s':>12}  {'start_sample':>12}  {'record':<8}  {'what':<9}  details"
_KINDS = ("data", "ack", "nack", "block_ack", "other")
_MOST_LINKS = 10_000
_from_numpy = methodcaller("item")


def _encode(value: object) -> str:
    """Return JSON on one line, spaced as by `json.dumps`, which takes several times as long.

    JSON has no infinity, which is the SNR of a noiseless recording. It becomes null.
    """
    lines = to_json(value, indent=0, inf_nan_mode="null", fallback=_from_numpy)
    return lines.replace(b",\n", b", ").replace(b"\n", b"").decode()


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

    def skipped(self, index: int) -> int:
        """Return what to subtract from the indices of a record that starts here."""
        if len(self._starts) == 1:
            return 0
        # A frame whose preamble was cut is said to start before its run, so the nearest run wins.
        run = max(0, bisect_right(self._starts, index) - 1)
        if run + 1 < len(self._starts):
            run_end = self._starts[run + 1] - self._skipped[run + 1] + self._skipped[run]
            run += index >= run_end
        return self._skipped[run]


def json_line(record: Record, skipped: int = 0) -> str:
    """Return a record as one JSON object, with the link's details after the fixed fields."""
    fields: dict[str, Any]
    if isinstance(record, Frame):
        fields = {
            "record": "frame",
            "start_sample": record.start_sample - skipped,
            "kind": record.kind,
            "end_sample": record.end_sample - skipped,
        }
    else:
        fields = {
            "record": "feedback",
            "start_sample": record.start_sample - skipped,
            "outcome": record.outcome,
            "data_start_sample": record.data_start_sample - skipped,
            "data_end_sample": record.data_end_sample - skipped,
        }
    return _encode({**fields, **record.details, **fields})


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
    name, what = (
        ("frame", record.kind) if isinstance(record, Frame) else ("feedback", record.outcome)
    )
    row = f"{start / sample_rate_hz:12.6f}  {start:12d}  {name:<8}  {what:<9}  "
    return (row + describe(record.details)).rstrip()


class Tally:
    """Counts of frames and feedback."""

    def __init__(self) -> None:
        self.frames = 0
        self.outcomes: Counter[str] = Counter()

    def add(self, records: Iterable[Record]) -> None:
        for record in records:
            if isinstance(record, Frame):
                self.frames += 1
            else:
                self.outcomes[record.outcome] += 1

    def __str__(self) -> str:
        counts = ", ".join(f"{self.outcomes[o]} {o}" for o in ("ack", "nack", "unheard"))
        return f"frames: {self.frames}; feedback: {counts}"


class Survey:
    """Who was heard sending to whom, and the keys that would make each link the PU."""

    def __init__(self, link: LinkSettings) -> None:
        self._link = link
        self._heard: defaultdict[tuple[Any, Any], Counter[str]] = defaultdict(Counter)

    def add(self, records: Iterable[Record]) -> None:
        for frame in records:
            if isinstance(frame, Frame):
                named = frame.details.get
                pair = (
                    named("transmitter", named("source")),
                    named("receiver", named("destination")),
                )
                # Phones invent addresses without end; past the limit they share one row.
                if pair not in self._heard and len(self._heard) >= _MOST_LINKS:
                    pair = None, None
                self._heard[pair][frame.kind] += 1

    def _rows(self) -> Iterator[dict[str, Any]]:
        """Yield the links, those with the most data first."""
        ranked = sorted(self._heard.items(), key=lambda item: (-item[1]["data"], -item[1].total()))
        for (transmitter, receiver), kinds in ranked:
            ends = {"transmitter": transmitter, "receiver": receiver}
            # The protected receiver is the one that data goes to; replies go the other way.
            keys = self._keys(ends) if kinds["data"] else {}
            yield {"record": "link", **ends, **{k: kinds[k] for k in _KINDS}, "keys": keys}

    def _keys(self, ends: dict[str, Any]) -> dict[str, Any]:
        """Return the keys for two addresses, or none if the link refuses them, as a broadcast."""
        model = type(self._link)
        keys = {
            f"pu_{end}": name for end, name in ends.items() if f"pu_{end}" in model.model_fields
        }
        try:
            model.model_validate({**self._link.model_dump(exclude_unset=True), **keys})
        except ValueError:
            return {}
        return {key: name for key, name in keys.items() if name}

    def json_lines(self) -> list[str]:
        return [_encode(row) for row in self._rows()]

    def table(self) -> list[str]:
        def line(transmitter: str, receiver: str, counts: Iterable[object], keys: str) -> str:
            cells = "".join(f"{count:>10}" for count in counts)
            return f"{transmitter:<18} {receiver:<18}{cells}  {keys}".rstrip()

        lines = [line("transmitter", "receiver", _KINDS, "keys for [link]")]
        for row in self._rows():
            keys = "  ".join(f"{key} = {_encode(value)}" for key, value in row["keys"].items())
            ends = (str(row[end] or "-") for end in ("transmitter", "receiver"))
            lines.append(line(next(ends), next(ends), (row[kind] for kind in _KINDS), keys))
        return lines
