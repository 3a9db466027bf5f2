"""Signals, and the files that hold them, written without the code under test."""

import json
import os
import struct
import threading
from contextlib import closing

import numpy as np

from cbs.links.fsk.modulator import modulate
from hw.recordings.recording import RecordingSettings
from tests.links.fsk.air import pack

RATE_HZ = 200_000
FRAMES = [(1000, "data"), (6000, "ack"), (64_000, "data"), (69_000, "nack")]


def exchange(count=75_000):
    """Return FRAMES of the generic FSK link in noise."""
    samples = np.random.default_rng(1).normal(0, 0.02, 2 * count).view(complex)
    for number, (start, kind) in enumerate(FRAMES):
        payload = bytes([["data", "ack", "nack"].index(kind), number // 2])
        burst = modulate(pack(payload, bytes.fromhex("d391d391")), RATE_HZ, 10_000, 19_000)
        samples[start : start + len(burst)] += 0.5 * burst
    return samples.astype(np.complex64)


def encode(samples, datatype):
    """Return samples as the bytes of a SigMF datatype."""
    name, _, order = datatype.partition("_")
    kind, bits = name[1], int(name[2:])
    parts = np.asarray(samples, complex).view(float)
    if kind != "f":
        half = 2 ** (bits - 1)
        parts = np.rint(parts * half + (half - 0.5) * (kind == "u"))
    return parts.astype(f"{'>' if order == 'be' else '<'}{kind}{bits // 8}").tobytes()


def write_sigmf(stem, raw, datatype="cf32_le", captures=None, annotations=(), **info):
    info = {"datatype": datatype, "sample_rate": RATE_HZ, "version": "1.2.0", **info}

    def core(table):
        return {f"core:{key}": value for key, value in table.items() if value is not None}

    metadata = {
        "global": core(info),
        "captures": [core(capture) for capture in captures or [{"sample_start": 0}]],
        "annotations": [core(annotation) for annotation in annotations],
    }
    stem.with_suffix(".sigmf-data").write_bytes(raw)
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(metadata))
    return stem.with_suffix(".sigmf-meta")


def chunk(name, body, size=None):
    return (
        name + struct.pack("<I", len(body) if size is None else size) + body + bytes(len(body) % 2)
    )


def wav_format(code=1, channels=2, bits=16, extra=b""):
    frame = channels * bits // 8
    fields = struct.pack("<HHIIHH", code, channels, RATE_HZ, RATE_HZ * frame, frame, bits)
    return chunk(b"fmt ", fields + extra)


def riff(*chunks, magic=b"RIFF"):
    return chunk(magic, b"WAVE" + b"".join(chunks))


def saved(tmp_path, name, raw):
    (tmp_path / name).write_bytes(raw)
    return tmp_path / name


def piped(path, raw):
    """Return a named pipe that gives these bytes."""
    os.mkfifo(path)
    threading.Thread(target=path.write_bytes, args=[raw], daemon=True).start()
    return path


def read_blocks(path, **keys):
    blocks = []
    with closing(RecordingSettings(path=path, **keys).open()) as recording:
        try:
            while True:
                if block := recording.read(1.0):
                    blocks.append(block)
        except EOFError:
            return blocks


def read_samples(path, **keys):
    return np.concatenate([block.samples for block in read_blocks(path, **keys)])
