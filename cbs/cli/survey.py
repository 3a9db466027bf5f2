"""`cbs decode --survey`: who was heard sending to whom, and the settings that would protect each."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from cbs.cli.listing import encode
from cbs.links.base import Frame, LinkSettings, Record

_KINDS = ("data", "ack", "nack", "block_ack", "other")
_FATES = {"ack": "delivered", "nack": "lost"}
_COUNTS = (*_KINDS, *_FATES.values())
_MOST_LINKS = 10_000
_MOST_TABLES = 64


class Survey:
    """Counts each link's frames by kind, and the fates of its packets."""

    def __init__(self, link: LinkSettings) -> None:
        self._link = link
        self._heard: defaultdict[tuple[Any, Any], Counter[str]] = defaultdict(Counter)
        self._latest_sender: dict[object, object] = {}
        """Of data, by receiver."""

    def add(self, records: Iterable[Record]) -> None:
        for record in records:
            if isinstance(record, Frame):
                named = record.details.get
                source, sink = named("source"), named("destination")
                self._count(named("transmitter", source), named("receiver", sink), record.kind)
            elif record.receiver and record.outcome in _FATES:
                # Replies show a link even where its data cannot be read.
                sender = record.transmitter or self._latest_sender.get(record.receiver)
                self._count(sender, record.receiver, _FATES[record.outcome])

    def _count(self, transmitter: object, receiver: object, what: str) -> None:
        pair = transmitter, receiver
        # Phones invent addresses without end; past the limit they share one row.
        if pair not in self._heard and len(self._heard) >= _MOST_LINKS:
            pair = None, None
        self._heard[pair][what] += 1
        if what == "data":
            self._latest_sender[pair[1]] = pair[0]

    def _rows(self) -> list[dict[str, Any]]:
        """Return the links, those with the most data first."""
        rows: list[dict[str, Any]] = []
        tables: list[dict[str, Any]] = []
        for (transmitter, receiver), counts in sorted(self._heard.items(), key=_rank):
            ends = {"transmitter": transmitter, "receiver": receiver}
            # The protected receiver is the one that data goes to; replies go the other way.
            keys = self._keys(ends) if _packets(counts) else {}
            table = None
            if "pu_receiver" in keys and keys not in tables and len(tables) < _MOST_TABLES:
                tables.append(keys)
                table = {"name": f"pu{len(tables)}", **keys}
            row = {"record": "link", **ends, **{name: counts[name] for name in _COUNTS}}
            rows.append(row | {"keys": keys if counts["data"] else {}, "pu": table})
        return rows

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
        return [encode(row) for row in self._rows()]

    def table(self) -> list[str]:
        """Return a row for each link, and then the `[[pu]]` tables of those that carry packets."""

        def line(ends: Iterable[object], counts: Iterable[object], keys: Iterable[str]) -> str:
            cells = [" ".join(f"{end or '-':<18}" for end in ends), *(f"{n:>10}" for n in counts)]
            return f"{''.join(cells)}  {'  '.join(keys)}".rstrip()

        lines, tables = [line(("transmitter", "receiver"), _COUNTS, ["keys to protect it"])], []
        for row in self._rows():
            ends, counts = (row["transmitter"], row["receiver"]), (row[name] for name in _COUNTS)
            lines.append(line(ends, counts, _assignments(row["keys"])))
            if row["pu"]:
                fates = f"{row['delivered']:,} delivered, {row['lost']:,} lost"
                tables += ["", f"[[pu]]  # {fates}", *_assignments(row["pu"])]
        if tables:
            lines += ["", "# Paste the receivers to protect into the station's file.", *tables]
        return lines


def _packets(counts: Counter[str]) -> int:
    return max(counts["data"], counts["delivered"] + counts["lost"])


def _rank(item: tuple[object, Counter[str]]) -> tuple[int, ...]:
    return -item[1]["data"], -_packets(item[1]), -item[1].total()


def _assignments(keys: dict[str, Any]) -> list[str]:
    return [f"{key} = {encode(value)}" for key, value in keys.items()]
