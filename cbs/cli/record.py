"""`cbs record`: save the station's receiver as SigMF, with the decoded frames as annotations."""

import argparse
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from cbs import __version__
from cbs.cli import listing, options
from cbs.cli.decode import decode_all
from cbs.cli.signals import handled
from cbs.config.loading import load_station
from cbs.errors import InputError
from cbs.hints.watcher import Watcher
from cbs.links.base import Frame, LinkSettings
from cbs.links.stream import Stream
from hw.buffered import BufferedReceiver, Patience
from hw.errors import RadioError
from hw.receiver import Block, Receiver, ReceiverSettings
from hw.recordings import sigmf_reader
from hw.recordings.recording import RecordingSettings
from hw.recordings.sigmf_writer import SAMPLE_BYTES, Annotation, SigmfWriter, pair

MAX_ANNOTATIONS = 200_000
GIVE_UP_AFTER_S = 15.0
# Delay does not matter here, so a disk that pauses need not cost samples.
_PATIENCE = Patience(backlog_s=1.0)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", metavar="NAME", type=Path, help="writes NAME.sigmf-meta and NAME.sigmf-data"
    )
    options.add_config(parser)
    parser.add_argument(
        "--seconds", type=options.seconds, metavar="S", required=True, help="how long to record"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace an earlier recording, once samples flow"
    )
    parser.add_argument("--checksum", action="store_true", help="store the samples' SHA-512")


def run(args: argparse.Namespace) -> int:
    config = load_station(options.config_path(args), observe_only=True)
    source: ReceiverSettings = config.radio
    _check_destination(args.name, args.overwrite, source)
    writer, fault, stop = None, None, threading.Event()
    with (
        closing(BufferedReceiver(source, _PATIENCE) if source.live else source.open()) as receiver,
        # No signal may fall in the middle of a write.
        handled(stop.set),
    ):
        try:
            for block in _blocks(receiver, args.seconds, stop):
                writer = writer or _begin(args, receiver.sample_rate_hz, source.frequency_hz)
                writer.write(block)
        except (RadioError, OSError) as error:
            fault = error
        finally:
            if writer:
                writer.close()
    if not (writer and writer.samples):
        raise fault or KeyboardInterrupt
    seconds = writer.samples / writer.sample_rate_hz
    print(f"saved {seconds:.6g} s; gaps: {writer.gaps}; now decoding", file=sys.stderr)
    if fault:
        print(f"stopped early: {fault}", file=sys.stderr)
    watcher = Watcher(config.link, writer.sample_rate_hz, source.datatype)
    print(
        f"{writer.meta_path}: {_annotate(writer, config.link, args.checksum, watcher)}", flush=True
    )
    for hint in watcher.hints():
        print(f"{config.path}: {hint.reading}\n  remedy: {hint.as_keys}", file=sys.stderr)
    return 1 if fault else 0


def _check_destination(name: Path, overwrite: bool, source: ReceiverSettings) -> None:
    if name.is_dir():
        raise InputError(f"{name}: is a folder; expected a name, such as {name / 'capture'}")
    if sigmf_reader.is_archive(name):
        raise InputError(f"{name}: names an archive, but a pair is written; leave out .sigmf")
    if not (name.parent.is_dir() and os.access(name.parent, os.W_OK)):
        raise InputError(f"{name.parent}: is not a folder that can be written to")
    existing = [path for path in pair(name) if os.path.lexists(path)]
    if existing and not overwrite:
        raise InputError(f"{existing[0]}: exists; choose another name, or give --overwrite")
    if isinstance(source, RecordingSettings):
        inputs = {path.resolve() for path in (source.path, *pair(source.path))}
        if inputs & {path.resolve() for path in existing}:
            raise InputError(f"{name}: is the recording being read; choose another name")


def _begin(args: argparse.Namespace, rate_hz: float, frequency_hz: float | None) -> SigmfWriter:
    """Create the files only when samples flow, so that a dead radio overwrites nothing."""
    free_s = shutil.disk_usage(args.name.parent).free / (SAMPLE_BYTES * rate_hz)
    if args.seconds > free_s:
        print(f"{args.name.parent}: has room for only {free_s:.0f} s", file=sys.stderr)
    print(f"recording at {rate_hz:,.0f} samples a second; Ctrl-C ends it early", file=sys.stderr)
    return SigmfWriter(args.name, rate_hz, frequency_hz, f"cbs {__version__}", args.overwrite)


def _blocks(receiver: Receiver, seconds: float, stop: threading.Event) -> Iterator[Block]:
    """Yield `seconds` of samples, or all that there are."""
    rate_hz, count, heard_s = None, 0, time.monotonic()
    while not stop.is_set():
        try:
            block = receiver.read(timeout_s=0.1)
        except EOFError:
            return
        if block is None:
            if time.monotonic() - heard_s > GIVE_UP_AFTER_S:
                why = f": {receiver.health.fault}" if isinstance(receiver, BufferedReceiver) else ""
                raise RadioError(f"no samples for {GIVE_UP_AFTER_S:g} s{why}")
            continue
        rate_hz = rate_hz or receiver.sample_rate_hz
        if receiver.sample_rate_hz != rate_hz:
            raise RadioError(f"the sample rate changed to {receiver.sample_rate_hz:,.0f} Hz")
        wanted = max(1, round(seconds * rate_hz)) - count
        yield replace(block, samples=block.samples[:wanted])
        if len(block.samples) >= wanted:
            return
        count, heard_s = count + len(block.samples), time.monotonic()


def _annotate(
    writer: SigmfWriter, link: LinkSettings, checksum: bool, watcher: Watcher
) -> listing.Tally:
    """Decode afterwards, from the file: then a slow decoder can cost no samples."""
    positions, tally = listing.Positions(), listing.Tally()
    notes: list[Annotation] = []
    stream = Stream(link, writer.sample_rate_hz, live=False)
    with closing(RecordingSettings(path=writer.meta_path).open(trusted=True)) as recording:
        for records in decode_all(recording, stream, positions, watcher):
            tally.add(records)
            for frame in records:
                if isinstance(frame, Frame) and len(notes) < MAX_ANNOTATIONS:
                    skipped = positions.skipped(frame.start_sample)
                    start, end = frame.start_sample - skipped, frame.end_sample - skipped
                    notes.append(
                        Annotation(start, end, frame.kind, listing.describe(frame.details))
                    )
    if tally.frames > len(notes):
        print(f"only the first {len(notes):,} frames are annotated", file=sys.stderr)
    writer.describe(notes, checksum)
    return tally
