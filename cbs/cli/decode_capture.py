"""`cbs decode` on a packet capture, whose records have times in place of sample numbers."""

import argparse
import sys
from collections.abc import Iterator

from cbs.cli import listing
from cbs.cli.survey import Survey
from cbs.errors import InputError
from cbs.feedback.pcap.formats import CaptureParser
from cbs.links.base import Details, Frame, LinkSettings, Record
from cbs.links.wifi.packets import RATE_HZ, PacketDecoder
from cbs.links.wifi.settings import WifiSettings
from hw.recordings.bytestream import ByteStream

_READ_BYTES = 1 << 16


def run(args: argparse.Namespace, link: LinkSettings, source: ByteStream) -> int:
    if not isinstance(link, WifiSettings):
        raise InputError(f"{source.name}: is a packet capture, which needs --link wifi")
    decoder, tally, survey = PacketDecoder(link.scope(live=False)), listing.Tally(), Survey(link)
    first = last = None
    for records in _decode_all(source, decoder):
        if not records:
            continue
        tally.add(records)
        lines = []
        if first is None:
            first = records[0].start_sample
            lines += [] if args.json or args.survey else [f"{'time_s':>12}  {listing.COLUMNS}"]
        last = records[-1].start_sample
        if args.survey:
            survey.add(records)
        elif args.json:
            lines += listing.json_lines([*map(_json_fields, records)])
        else:
            times_s = ((record.start_sample - first) / RATE_HZ for record in records)
            lines += map("{:12.6f}  {}".format, times_s, map(listing.table_cells, records))
        listing.show(lines)
    if args.survey:
        listing.show(survey.json_lines() if args.json else survey.table())
    totals = f"{((last or 0) - (first or 0)) / RATE_HZ:.6g} s; {tally}"
    print(*listing.not_understood(decoder.not_understood), totals, sep="\n", file=sys.stderr)
    return 0


def _decode_all(source: ByteStream, decoder: PacketDecoder) -> Iterator[list[Record]]:
    """Yield the records of each piece of a capture, up to its end or to a fault."""
    parser, buffer = CaptureParser(), memoryview(bytearray(_READ_BYTES))
    try:
        while count := source.readinto(buffer):
            yield decoder.feed(parser.feed(bytes(buffer[:count])))
        left_over = parser.finish()
    except InputError as error:
        yield decoder.flush()
        raise InputError(f"{source.name}: {error}") from None
    yield decoder.flush()
    if left_over:
        print(f"{source.name}: ends in a cut packet, of {left_over:,} bytes", file=sys.stderr)


def _json_fields(record: Record) -> Details:
    if isinstance(record, Frame):
        return {
            "record": "frame",
            "start_s": record.start_sample / RATE_HZ,
            "kind": record.kind,
            "end_s": record.end_sample / RATE_HZ,
            **record.details,
        }
    return {
        "record": "feedback",
        "start_s": record.start_sample / RATE_HZ,
        "outcome": record.outcome,
        "data_start_s": record.data_start_sample / RATE_HZ,
        "data_end_s": record.data_end_sample / RATE_HZ,
        **record.details,
        **listing.sent_details(record.sent),
    }
