"""`cbs decode` on a packet capture, whose records have times in place of sample numbers."""

import argparse
import sys
from collections.abc import Iterable, Iterator

from cbs.cli import listing
from cbs.cli.survey import Survey
from cbs.errors import InputError
from cbs.feedback.pcap.formats import CaptureParser
from cbs.links.base import LinkSettings
from cbs.links.wifi.packets import RATE_HZ, PacketDecoder
from cbs.links.wifi.report import JSON_LINES, RECORDS, Report
from cbs.links.wifi.settings import WifiSettings
from hw.recordings.bytestream import ByteStream

_READ_BYTES = 1 << 20
"""Enough to show at once that a large capture is worth compiled code."""


def run(args: argparse.Namespace, link: LinkSettings, source: ByteStream) -> int:
    if not isinstance(link, WifiSettings):
        raise InputError(f"{source.name}: is a packet capture, which needs --link wifi")
    form = JSON_LINES if args.json and not args.survey else RECORDS
    decoder = PacketDecoder(link.scope(live=False), form)
    reports = _decode_all(source, decoder)
    if args.survey:
        survey = Survey(link)
        for report in reports:
            survey.add(report.take_records())
        listing.show(survey.json_lines() if args.json else survey.table())
    elif args.json:
        for report in reports:
            print(report.take_lines(), end="", flush=True)
    else:
        _show_table(reports)
    report = decoder.report
    length_s = (report.last_start - report.first_start) / RATE_HZ
    totals = f"{length_s:.6g} s; {listing.Tally(report.frames, report.outcomes())}"
    print(*listing.not_understood(report.not_understood()), totals, sep="\n", file=sys.stderr)
    return 0


def _show_table(reports: Iterable[Report]) -> None:
    lines = [f"{'time_s':>12}  {listing.COLUMNS}"]
    for report in reports:
        if records := report.take_records():
            times_s = ((record.start_sample - report.first_start) / RATE_HZ for record in records)
            lines += map("{:12.6f}  {}".format, times_s, map(listing.table_cells, records))
            listing.show(lines)
            lines = []


def _decode_all(source: ByteStream, decoder: PacketDecoder) -> Iterator[Report]:
    """Yield the report on each piece of a capture, up to its end or to a fault."""
    parser, buffer = CaptureParser(), memoryview(bytearray(_READ_BYTES))
    try:
        while count := source.readinto(buffer):
            yield from decoder.feed(parser.feed(bytes(buffer[:count])))
        left_over = parser.finish()
    except InputError as error:
        yield decoder.flush()
        raise InputError(f"{source.name}: {error}") from None
    yield decoder.flush()
    if left_over:
        print(f"{source.name}: ends in a cut packet, of {left_over:,} bytes", file=sys.stderr)
