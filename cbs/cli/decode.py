"""`cbs decode`: list the frames and feedback in a recording."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path

from cbs.cli import decode_capture, listing
from cbs.cli.signals import handled
from cbs.cli.survey import Survey
from cbs.errors import InputError
from cbs.feedback.pcap.formats import is_capture
from cbs.hints.watcher import Watcher
from cbs.links import LINKS
from cbs.links.base import LinkSettings, Record
from cbs.links.stream import Stream
from cbs.registry import look_up
from cbs.settings import validate
from hw.receiver import Receiver
from hw.recordings import sigmf_reader
from hw.recordings.bytestream import ByteStream, open_input
from hw.recordings.recording import Recording, RecordingSettings, reading

_CAPTURE_SUFFIXES = (".pcap", ".pcapng", ".cap", ".ivs")
"""A file of such a name that is no capture is refused as one, unless it is given a format."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a recording or a packet capture, or - for standard input"
    )
    parser.add_argument(
        "--link", required=True, help=f"the PU's link: {', '.join(LINKS)} or a plug-in"
    )
    parser.add_argument(
        "--format",
        metavar="TYPE",
        help="cf32, ci16, ci8, cu8 or any other SigMF datatype (default: the file's own)",
    )
    parser.add_argument(
        "--sample-rate",
        metavar="HZ",
        help="samples a second, such as 250k or 2.4e6 (default: the file's own)",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a key of the link's configuration, such as profile=rwe; may be repeated",
    )
    parser.add_argument("--json", action="store_true", help="print JSON lines, not a table")
    parser.add_argument(
        "--survey", action="store_true", help="list who sends to whom, and the keys that pick each"
    )


def run(args: argparse.Namespace) -> int:
    link = _link(args.link, args.set)
    settings = _recording(args)
    with _opened(settings.path) as source:
        named_so = settings.path.suffix.lower() in _CAPTURE_SUFFIXES and not args.format
        if source and (named_so or is_capture(source.peek(4))):
            return decode_capture.run(args, link, source)
        return _run_on_samples(args, link, settings.open(source))


def _run_on_samples(args: argparse.Namespace, link: LinkSettings, receiver: Recording) -> int:
    with closing(receiver):
        rate_hz = receiver.sample_rate_hz
        stream = Stream(link, rate_hz, live=False)
        positions, tally = listing.Positions(), listing.Tally()
        watcher = Watcher(link, rate_hz, receiver.datatype)
        survey = Survey(link)
        if not (args.json or args.survey):
            print(listing.TABLE_HEADER)
        for records in decode_all(receiver, stream, positions, watcher):
            tally.add(records)
            placed = positions.place(records)
            if args.survey:
                survey.add(records)
            elif args.json:
                listing.show(listing.json_lines(placed))
            else:
                listing.show([listing.table_row(r, rate_hz, skipped) for r, skipped in placed])
    if args.survey:
        listing.show(survey.json_lines() if args.json else survey.table())
    if stream.bad_samples == positions.samples:
        raise InputError(
            f"{receiver.name}: has no usable sample: all {positions.samples:,} are NaN, infinite or "
            "absurdly large; check its format, and the program that wrote it"
        )
    if stream.bad_samples:
        print(
            f"{receiver.name}: {stream.bad_samples:,} of {positions.samples:,} samples are NaN, "
            "infinite or absurdly large, and were skipped as gaps",
            file=sys.stderr,
        )
    for line in listing.not_understood(stream.not_understood):
        print(line, file=sys.stderr)
    print(f"{positions.samples / rate_hz:.6g} s; gaps: {stream.gaps}; {tally}", file=sys.stderr)
    for hint in watcher.hints():
        print(f"{receiver.name}: {hint.reading}\n  remedy: {hint.as_flags}", file=sys.stderr)
    return 0


def _link(name: str, assignments: Sequence[str]) -> LinkSettings:
    model: type[LinkSettings] = look_up(LINKS, name, "--link", "links")
    table: dict[str, str | None] = {}
    for assignment in assignments:
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set is {assignment!r}; expected KEY=VALUE, such as profile=rwe")
        # Values stay text for the model to read: a sync word of 1234 or 1E10 is not a number.
        key, value = key.lower(), value.strip("\"'")
        field = model.model_fields.get(key)
        optional = field is not None and field.default is None
        table[key] = None if optional and value.lower() in ("none", "null") else value
    return validate(model, table, "--set ")


def _recording(args: argparse.Namespace) -> RecordingSettings:
    table = {"path": args.file, "format": args.format, "sample_rate_hz": args.sample_rate}
    try:
        return validate(RecordingSettings, table, "--")
    except InputError as error:
        raise InputError(str(error).replace("--sample_rate_hz", "--sample-rate")) from None


@contextmanager
def _opened(path: Path) -> Iterator[ByteStream | None]:
    """Open the input, which can be done only once to a pipe. SigMF has several files to open."""
    if sigmf_reader.is_sigmf(path):
        yield None
        return
    with reading(path):
        source = open_input(path)
    with closing(source), handled(source.end_pipe) if source.is_pipe else nullcontext():
        yield source


def decode_all(
    receiver: Receiver, stream: Stream, positions: listing.Positions, watcher: Watcher
) -> Iterator[list[Record]]:
    """Yield the records of each block of a recording, to its end."""
    while True:
        try:
            block = receiver.read(timeout_s=1.0)
        except EOFError:
            watcher.add(None, records := stream.flush())
            yield records
            return
        if block is not None:
            positions.add(block.start_sample, len(block.samples))
            watcher.add(block, records := stream.feed(block.samples, block.start_sample, block.gap))
            yield records
