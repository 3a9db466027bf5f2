"""SigMF pairs and archives.

The `sigmf` package judges the metadata. We stream the samples ourselves, because it unpacks a
compressed archive into memory and puts the zero of unsigned samples half a step too high.
"""

import json
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hw.errors import SettingError
from hw.recordings.dataset import Dataset, Span
from hw.recordings.formats import Datatype

META, DATA = ".sigmf-meta", ".sigmf-data"
GAP_KEY = "cbs:gap"
"""True in a capture that follows a loss, even one that could not be counted."""
MAX_METADATA_BYTES = 256 << 20
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_COLLECTION = ".sigmf-collection"

# Only what we use is judged: many recorders bend the rest of the specification.
_GLOBAL_KEYS = ("datatype", "sample_rate", "num_channels", "dataset", "trailing_bytes", "offset")
_CAPTURE_KEYS = ("sample_start", "global_index", "header_bytes", "frequency")

Table = dict[str, Any]


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(_ARCHIVES)


def is_sigmf(path: Path) -> bool:
    """Tell whether a path names an archive, either file of a pair, or a pair's common stem."""
    if path.name.lower().endswith((META, DATA, _COLLECTION, *_ARCHIVES)):
        return True
    return not path.exists() and Path(f"{path}{META}").exists()


def open_dataset(path: Path, stack: ExitStack) -> Dataset:
    """Open a recording, whose files `stack` will close."""
    if path.name.lower().endswith(_COLLECTION):
        raise SettingError(f"{path}: is a SigMF collection; name one of its {META} files")
    opener = _open_archive if is_archive(path) else _open_pair
    metadata, file, size_bytes = opener(path, stack)
    info = metadata["global"]
    datatype = _datatype(path, info)
    size_bytes -= info.get("trailing_bytes", 0)
    spans = _spans(metadata["captures"], datatype, size_bytes)
    held = sum(span.size_bytes or 0 for span in spans) // datatype.sample_bytes
    described = metadata["described_samples"] - info.get("offset", 0)
    warnings = []
    if described > held:
        warnings.append(f"is truncated: it holds {held:,} samples, and describes {described:,}")
    return Dataset(file, datatype, spans, info.get("sample_rate"), warnings)


def _open_pair(path: Path, stack: ExitStack) -> tuple[Table, IO[bytes], int]:
    suffix = path.suffix.lower()
    stem = str(path.with_suffix("") if suffix in (META, DATA) else path)
    cased = str.upper if suffix in (META, DATA) and path.suffix.isupper() else str
    meta_path = path if suffix == META else Path(stem + cased(META))
    data_path = path if suffix == DATA else Path(stem + cased(DATA))
    if suffix == DATA and path.exists() and not meta_path.exists():
        raise SettingError(f"{path}: its metadata, {meta_path.name}, is missing")
    with meta_path.open("rb") as meta_file:
        metadata = _parse(meta_path, meta_file)
    if other := metadata["global"].get("dataset"):
        data_path = meta_path.with_name(other)
    file = stack.enter_context(data_path.open("rb"))
    return metadata, file, file.seek(0, 2)


def _members(path: Path, stack: ExitStack) -> dict[str, tuple[Callable[[], Any], int]]:
    """Return how to open each file in an archive, and its size. Nothing is unpacked to disk."""
    if path.suffix.lower() == ".zip":
        zipped = stack.enter_context(zipfile.ZipFile(path))
        return {m.filename: (partial(zipped.open, m), m.file_size) for m in zipped.infolist()}
    tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
    return {m.name: (partial(tar.extractfile, m), m.size) for m in tar if m.isfile()}


def _open_archive(path: Path, stack: ExitStack) -> tuple[Table, IO[bytes], int]:
    members = _members(path, stack)
    # macOS adds a "._" twin of every file that it archives.
    metas = [n for n in members if n.endswith(META) and not PurePosixPath(n).name.startswith("._")]
    if len(metas) != 1:
        advice = "; unpack it, and name one of them" if metas else "; expected one"
        raise SettingError(f"{path}: holds {len(metas)} {META} files{advice}")
    try:
        with members[metas[0]][0]() as meta_file:
            metadata = _parse(path, meta_file)
        name = metas[0].removesuffix(META) + DATA
        if name not in members and (other := metadata["global"].get("dataset")):
            name = str(PurePosixPath(name).with_name(other))
        if name not in members:
            raise SettingError(f"{path}: holds no {name!r}, so it has no samples")
        open_member, size_bytes = members[name]
        return metadata, stack.enter_context(open_member()), size_bytes
    except RuntimeError as error:
        raise SettingError(f"{path}: is encrypted or oddly compressed ({error})") from None


def _shrink(table: Table) -> Any:
    """Replace an annotation by where it ends, as it is parsed: there may be millions."""
    start, count = table.get("core:sample_start"), table.get("core:sample_count")
    if "core:label" in table and isinstance(start, int) and isinstance(count, int):
        return start + count
    return table


def _parse(path: Path, file: IO[bytes]) -> Table:
    """Return the valid `global` and `captures` without "core:", and `described_samples`."""
    raw = file.read(MAX_METADATA_BYTES + 1)
    if len(raw) > MAX_METADATA_BYTES:
        raise SettingError(f"{path}: its metadata is over {MAX_METADATA_BYTES:,} bytes, the limit")
    # Free text in a legacy code page does no harm: we read only numbers and ASCII names.
    text = raw.decode(json.detect_encoding(raw), "replace").lstrip("\ufeff").rstrip("\x1a")
    del raw
    try:
        whole = json.loads(text, object_hook=_shrink)
    except (ValueError, RecursionError) as error:
        raise SettingError(f"{path}: its SigMF metadata is not valid JSON: {error}") from None
    if not isinstance(whole, dict) or not isinstance(whole.get("global"), dict):
        raise SettingError(f'{path}: is not SigMF metadata: it has no "global" object')
    captures, annotations = whole.get("captures") or [], whole.get("annotations")
    if not isinstance(captures, list) or not all(isinstance(c, dict) for c in captures):
        raise SettingError(f'{path}: "captures" is not a list of objects')
    info = _used(whole["global"], _GLOBAL_KEYS)
    gaps = [capture.get(GAP_KEY) is True for capture in captures]
    captures = [_used(capture, _CAPTURE_KEYS) for capture in captures]
    _validate(path, info, captures)
    captures = [{**capture, "gap": gap} for capture, gap in zip(captures, gaps, strict=True)]
    ends = [capture["sample_start"] for capture in captures]
    for note in annotations if isinstance(annotations, list) else []:
        end = _shrink({"core:label": "", **note}) if isinstance(note, dict) else note
        ends.append(end if isinstance(end, int) else 0)
    return {"global": info, "captures": captures, "described_samples": max(ends, default=0)}


def _used(table: Table, keys: tuple[str, ...]) -> Table:
    used = {key: value for key in keys if (value := table.get(f"core:{key}")) is not None}
    if isinstance(used.get("datatype"), str):
        used["datatype"] = used["datatype"].strip().lower()
    # JSON does not tell 5 from 5.0.
    return {k: int(v) if isinstance(v, float) and v.is_integer() else v for k, v in used.items()}


def _validate(path: Path, info: Table, captures: list[Table]) -> None:
    # Slow to import, and a headerless file needs neither.
    import sigmf
    from jsonschema import ValidationError  # type: ignore[import-untyped]

    def core(table: Table) -> Table:
        return {f"core:{key}": value for key, value in table.items()}

    judged = {
        "global": {**core(info), "core:version": sigmf.__specification__},
        "captures": [core(capture) for capture in captures],
        "annotations": [],
    }
    try:
        sigmf.validate.validate(judged)
    except ValidationError as error:
        place = ".".join(map(str, error.absolute_path)) or "metadata"
        raise SettingError(f"{path}: is not valid SigMF: {place}: {error.message[:200]}") from None
    if (name := info.get("dataset")) and (PurePosixPath(name).name != name or "\0" in name):
        raise SettingError(f"{path}: core:dataset is {name!r}; expected a file name with no folder")


def _datatype(path: Path, info: Table) -> Datatype:
    name = info["datatype"]
    if name.startswith("r"):
        raise SettingError(
            f"{path}: holds real-valued samples ({name}); expected complex IQ, such as cf32_le"
        )
    if (channels := info.get("num_channels", 1)) != 1:
        raise SettingError(f"{path}: holds {channels} channels; expected one. Save one by itself")
    try:
        return Datatype.named(name)
    except ValueError as error:
        raise SettingError(f"{path}: core:datatype {error}, such as cf32_le or ci16_le") from None


def _spans(captures: list[Table], datatype: Datatype, size_bytes: int) -> list[Span]:
    """Return one span for each capture. The first also takes any samples before its start."""
    captures = captures or [{"sample_start": 0}]
    spans, offset, tuned_hz = [], 0, None
    for number, capture in enumerate(captures):
        offset += capture.get("header_bytes", 0)
        size = max(0, size_bytes - offset)
        if number + 1 < len(captures):
            start = capture["sample_start"] if number else 0
            size = min(size, (captures[number + 1]["sample_start"] - start) * datatype.sample_bytes)
        lost, gap = _break_between(captures[number - 1], capture) if number else (0, False)
        frequency_hz = capture.get("frequency", tuned_hz)
        gap, tuned_hz = gap or tuned_hz not in (None, frequency_hz), frequency_hz
        spans.append(Span(min(offset, max(0, size_bytes)), size, lost, gap))
        offset += size
    return spans


def _break_between(before: Table, after: Table) -> tuple[int, bool]:
    """Return how many samples are known lost between two captures, and whether there is a gap."""
    kept = after["sample_start"] - before["sample_start"]
    indices: list[Any] = [c.get("global_index", c["sample_start"]) for c in (before, after)]
    passed = indices[1] - indices[0]
    return max(0, passed - kept), passed != kept or after["gap"]
