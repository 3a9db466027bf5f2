"""SigMF pairs and archives.

The `sigmf` package judges the metadata. We stream the samples ourselves, because it unpacks a
compressed archive into memory and puts the zero of unsigned samples half a step too high.
"""

import json
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hw.datatypes import Datatype
from hw.errors import SettingError
from hw.numbers import prefixed
from hw.recordings import sigmf_captures
from hw.recordings.bytestream import ByteStream, open_input
from hw.recordings.dataset import GIVE_FORMAT, Dataset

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
    if is_archive(path):
        metadata, stream = _open_archive(path, stack)
    else:
        meta_path, data_path = _pair(path)
        if data_path == path and path.exists() and not meta_path.exists():
            unknown = (
                f"its metadata, {meta_path.name}, is missing; put that beside it, or {GIVE_FORMAT} "
                "and its sample rate"
            )
            return Dataset(stack.enter_context(closing(open_input(path))), unknown)
        with meta_path.open("rb") as meta_file:
            metadata = _parse(meta_path, meta_file)
        if other := metadata["global"].get("dataset"):
            data_path = meta_path.with_name(other)
        stream = stack.enter_context(closing(open_input(data_path)))
        stream.name = str(path)
    info = metadata["global"]
    spans = partial(sigmf_captures.spans, stream, metadata)
    return Dataset(stream, _datatype(path, info), _rate_hz(path, info), spans, "its metadata")


def _pair(path: Path) -> tuple[Path, Path]:
    """Return the metadata and the data that a path names."""
    suffix = path.suffix.lower()
    stem = str(path.with_suffix("") if suffix in (META, DATA) else path)
    cased = str.upper if suffix in (META, DATA) and path.suffix.isupper() else str
    meta_path = path if suffix == META else Path(stem + cased(META))
    return meta_path, path if suffix == DATA else Path(stem + cased(DATA))


def _members(path: Path, stack: ExitStack) -> dict[str, tuple[Callable[[], Any], int]]:
    """Return how to open each file in an archive, and its size. Nothing is unpacked to disk."""
    if path.suffix.lower() == ".zip":
        zipped = stack.enter_context(zipfile.ZipFile(path))
        return {m.filename: (partial(zipped.open, m), m.file_size) for m in zipped.infolist()}
    tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
    return {m.name: (partial(tar.extractfile, m), m.size) for m in tar if m.isfile()}


def _open_archive(path: Path, stack: ExitStack) -> tuple[Table, ByteStream]:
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
        return metadata, ByteStream(str(path), stack.enter_context(open_member()), size_bytes)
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
        hint = "; it is in a legacy code page, so save it as UTF-8" if "\ufffd" in text else ""
        raise SettingError(f"{path}: its SigMF metadata is not valid JSON: {error}{hint}") from None
    if not isinstance(whole, dict) or not isinstance(whole.get("global"), dict):
        raise SettingError(f'{path}: is not SigMF metadata: it has no "global" object')
    captures, annotations = whole.get("captures") or [], whole.get("annotations")
    if not isinstance(captures, list) or not all(isinstance(c, dict) for c in captures):
        raise SettingError(f'{path}: "captures" is not a list of objects')
    info = _used(whole["global"], _GLOBAL_KEYS)
    breaks = [{"gap": c.get(GAP_KEY) is True, "datetime": c.get("core:datetime")} for c in captures]
    captures = [_used(capture, _CAPTURE_KEYS) for capture in captures]
    _validate(path, info, captures)
    captures = [capture | more for capture, more in zip(captures, breaks, strict=True)]
    ends = [capture["sample_start"] for capture in captures]
    for note in annotations if isinstance(annotations, list) else []:
        end = _shrink({"core:label": "", **note}) if isinstance(note, dict) else note
        ends.append(end if isinstance(end, int) else 0)
    return {"global": info, "captures": captures, "described_samples": max(ends, default=0)}


def _used(table: Table, keys: tuple[str, ...]) -> Table:
    used = {key: value for key in keys if (value := table.get(f"core:{key}")) is not None}
    for key in used.keys() - {"datatype", "dataset"}:
        # People who write metadata by hand put numbers in quotes, and give them prefixes.
        if isinstance(used[key], str) and (number := prefixed(used[key])) is not None:
            used[key] = number
    # JSON does not tell 5 from 5.0.
    return {k: int(v) if isinstance(v, float) and v.is_integer() else v for k, v in used.items()}


def _validate(path: Path, info: Table, captures: list[Table]) -> None:
    # Slow to import, and a headerless file needs neither.
    import sigmf
    from jsonschema import ValidationError  # type: ignore[import-untyped]

    def core(table: Table) -> Table:
        return {f"core:{key}": value for key, value in table.items()}

    # The datatype and the rate are judged later, as the user may override them.
    stand_ins = {"datatype": "cf32_le", "sample_rate": 1, "version": sigmf.__specification__}
    judged = {
        "global": core(info | stand_ins),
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


def _datatype(path: Path, info: Table) -> Datatype | str:
    name, channels = info.get("datatype"), info.get("num_channels", 1)
    try:
        datatype = Datatype.named(str(name))
    except ValueError as error:
        return f"core:datatype is {name!r:.80}; {error}. Mend it, or {GIVE_FORMAT}"
    if datatype.real and channels == 2:
        return (
            f"holds two channels of real-valued samples ({name}); if they are I and Q, "
            f"{GIVE_FORMAT} as {replace(datatype, real=False)}"
        )
    if channels != 1:
        raise SettingError(f"{path}: holds {channels} channels; expected one. Save one by itself")
    if datatype.real:
        return (
            f"holds real-valued samples ({name}); expected complex IQ. If they hold a radio signal "
            f"all the same, {GIVE_FORMAT} as {datatype}, and the link's offset_hz"
        )
    return datatype


def _rate_hz(path: Path, info: Table) -> float | None:
    rate_hz = info.get("sample_rate")
    if rate_hz is None:
        return None
    if type(rate_hz) not in (int, float) or abs(rate_hz) > 1e300:
        raise SettingError(f"{path}: core:sample_rate is {rate_hz!r:.80}; expected a number")
    return float(rate_hz)
