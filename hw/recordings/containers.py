"""Tells which container a file is, and settles its datatype and its rate."""

import math
import tarfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from hw.datatypes import Datatype
from hw.errors import SettingError
from hw.recordings import gnuradio_meta, names, sdrangel, sigmf_reader, sniff, wav
from hw.recordings.bytestream import ByteStream, open_input
from hw.recordings.dataset import GIVE_FORMAT, GIVE_RATE, Dataset, Span

MAX_SAMPLE_RATE_HZ = 1e10
NO_SAMPLES = "is empty or truncated: it holds not one whole sample"
_SNIFF_BYTES = 4096
_SNIFF_PLACES = 16


@dataclass(frozen=True, slots=True)
class Contents:
    """A dataset at its first sample, as it is to be read."""

    dataset: Dataset
    datatype: Datatype
    sample_rate_hz: float
    spans: Iterator[Span]
    excerpt: bytes
    """Some of its samples, from all over it: it may well begin with silence or rubbish."""


def open_dataset(path: Path, stream: ByteStream | None, stack: ExitStack) -> Dataset:
    """Read the header of `path`, which may be open already. `stack` will close all its files."""
    if stream:
        stack.callback(stream.close)
    if sigmf_reader.is_sigmf(path):
        return sigmf_reader.open_dataset(path, stack)
    suffix = path.suffix.lower()
    if suffix == gnuradio_meta.DETACHED and path.with_suffix("").is_file():
        return open_dataset(path.with_suffix(""), None, stack)
    if suffix == ".coco":
        return names.open_dataset(path, _first_member(path, stack))
    stream = stream or stack.enter_context(closing(open_input(path)))
    if not (head := stream.peek(_SNIFF_BYTES)):
        raise SettingError(f"{stream.name}: is empty; expected IQ samples")
    if wav.is_wav(head):
        return wav.open_dataset(stream)
    if sdrangel.is_sdriq(head) or suffix == sdrangel.EXTENSION:
        return sdrangel.open_dataset(stream)
    if gnuradio_meta.is_meta(head):
        return gnuradio_meta.open_dataset(stream, stream)
    if (detached := Path(f"{path}{gnuradio_meta.DETACHED}")).is_file():
        headers = stack.enter_context(closing(open_input(detached)))
        if gnuradio_meta.is_meta(headers.peek(_SNIFF_BYTES)):
            return gnuradio_meta.open_dataset(stream, headers)
    if what := sniff.other_file(head):
        raise SettingError(f"{stream.name}: is {what}")
    return names.open_dataset(path, stream)


def _first_member(path: Path, stack: ExitStack) -> ByteStream:
    """Universal Radio Hacker's compressed file is a tar archive of one headerless file."""
    tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
    member = tar.next()
    if member is None or not member.isfile() or (file := tar.extractfile(member)) is None:
        raise SettingError(f"{path}: is an archive that does not begin with a file of samples")
    return ByteStream(str(path), file, member.size)


def settle(dataset: Dataset, datatype: Datatype | None, rate_hz: float | None) -> Contents:
    """Go on to the first sample. A datatype or a rate that is given overrides the file's own."""
    stream, own_hz = dataset.stream, dataset.sample_rate_hz
    if datatype is None:
        if isinstance(dataset.datatype, str):
            raise SettingError(f"{stream.name}: {dataset.datatype}")
        datatype = dataset.datatype
    if rate_hz is None:
        if own_hz is None:
            raise SettingError(
                f"{stream.name}: does not tell its sample rate; {GIVE_RATE}, such as 250k or 2.4M"
            )
        if not 1 <= own_hz <= MAX_SAMPLE_RATE_HZ:
            raise SettingError(
                f"{stream.name}: by {dataset.source}, its sample rate is {own_hz:g}; expected 1 to "
                f"{MAX_SAMPLE_RATE_HZ:g}. If that is wrong, {GIVE_RATE}"
            )
        rate_hz = own_hz
    spans = dataset.spans(datatype, rate_hz) if dataset.spans else iter([Span(None)])
    first = next((span for span in spans if span.size_bytes != 0), None)
    if first is None or len(stream.peek(datatype.sample_bytes)) < datatype.sample_bytes:
        raise SettingError(f"{stream.name}: {NO_SAMPLES}")
    excerpt = stream.excerpt(first.size_bytes or stream.left_bytes, _SNIFF_PLACES, _SNIFF_BYTES)
    return Contents(dataset, datatype, rate_hz, chain([Span(first.size_bytes)], spans), excerpt)


def doubts(contents: Contents) -> Iterator[str]:
    """Yield a warning for each thing that speaks against the datatype or the rate in use.

    Raises SettingError if the values cannot be of that datatype.
    """
    dataset, datatype, rate_hz = contents.dataset, contents.datatype, contents.sample_rate_hz
    if guess := " or ".join(map(str, sniff.misfit(contents.excerpt, datatype))):
        raise SettingError(
            f"{dataset.stream.name}: is not in the format {datatype}, as its values show; "
            f"try the format {guess} (--format, or `format` in a configuration)"
        )
    if likelier := sniff.likelier_format(contents.excerpt, datatype):
        yield (
            f"is read as {datatype}, but looks like {likelier} ({likelier.meaning}); if so, "
            f"{GIVE_FORMAT}"
        )
    # An extension is often chosen without thought, so only a header is worth a warning.
    if (
        dataset.has_header
        and isinstance(dataset.datatype, Datatype)
        and dataset.datatype != datatype
    ):
        yield f"by {dataset.source}, it holds {dataset.datatype}; reading it as {datatype}, as told"
    own_hz = dataset.sample_rate_hz
    if own_hz is not None and not math.isclose(own_hz, rate_hz, rel_tol=1e-5):
        yield (
            f"by {dataset.source}, its sample rate is {own_hz:.10g} Hz; reading it at "
            f"{rate_hz:.10g} Hz, as told"
        )
