"""The receiver's compiled loop: from a buffer of samples to preambles, and good frames' headers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.compiled import kernel
from cbs.links.wifi import inversion, ofdm, psdu, signals, standard, sync
from cbs.links.wifi.lanes import int64, load, routine
from cbs.links.wifi.mac import HEAD_OCTETS, MOST_FRAMES, MOST_OCTETS, SHORTEST_MPDU
from cbs.links.wifi.ofdm import DATA_BITS, FIRST_HT_MODE, Channel
from cbs.links.wifi.psdu import SERVICE_OCTETS, Octets
from cbs.links.wifi.signals import OVERHEAD_BITS, UNREAD, Layout, Scratch
from cbs.links.wifi.sync import STEP, Lock

LOOK_BACK = 160
LOOK_AHEAD = 512
"""The samples, around a place in the search, that finding and reading a SIGNAL there may touch."""
MOST_SLIP = 2 + int(ofdm.MOST_DRIFT * standard.LONGEST_PPDU_SAMPLES)
BATCH = 512
"""The kernel returns once it has found this many transmissions, or frames."""
_HZ_PER_RADIAN = standard.SAMPLE_RATE_HZ / (2 * np.pi)


class Found(NamedTuple):
    start: int
    end: int
    format: int
    word: int
    """The format's own signal field."""
    frames: int
    """How many were good."""
    whole: int
    """1 if those are all."""
    snr_tenths_db: int
    level_db: int
    offset_hz: int
    """Of the carrier."""


class Workspace(NamedTuple):
    """All the memory that the kernel uses."""

    sums: NDArray[np.float64]
    repetition: NDArray[np.float64]
    measured: NDArray[np.int64]
    """One number: the step at which the search needs more of `repetition`."""
    profile: NDArray[np.float32]
    scratch: Scratch
    spans: NDArray[np.int64]
    ppdus: NDArray[np.int64]
    """A row of `Found` for each transmission."""
    lengths: NDArray[np.int64]
    heads: Octets


def workspace(samples: int) -> Workspace:
    """Return room for a buffer of this many samples, and for the longest frame."""
    steps = samples // STEP + 32
    bits = 8 * MOST_OCTETS + OVERHEAD_BITS + int(DATA_BITS.max())
    return Workspace(
        sums=np.zeros((5, steps)),
        repetition=np.zeros(steps),
        measured=np.zeros(1, np.int64),
        profile=np.zeros(64, np.float32),
        scratch=Scratch(
            planes=np.zeros(ofdm.PLANES_SIZE, np.int16),
            soft=np.empty(2 * bits, np.int16),
            choices=np.empty(2 * bits, np.uint32),
            octets=np.zeros(bits // 8 + 1 + inversion.WINDOW_OCTETS, np.uint8),
        ),
        spans=np.empty((MOST_FRAMES, 2), np.int64),
        ppdus=np.empty((BATCH, len(Found._fields)), np.int64),
        lengths=np.empty(BATCH + MOST_FRAMES, np.int64),
        heads=np.zeros((BATCH + MOST_FRAMES, HEAD_OCTETS), np.uint8),
    )


@routine
def _next_preamble(
    samples: Samples, position: int, stop: int, work: Workspace
) -> tuple[int, Lock, Channel, int]:
    """Search up to `stop`. Returns where the search ended, and the SIGNAL found there, or -1."""
    while position < stop:
        step = position // STEP
        if step >= work.measured[0]:
            work.measured[0] = sync.measure_repetition(samples, step, work.sums, work.repetition)
        if sync.is_peak(work.repetition, step):
            symbol, offset, gain = sync.locate(samples, position)
            if symbol >= 0:
                lock = sync.lock_on(samples, symbol, offset, gain, work.profile)
                channel = ofdm.measure_channel(samples, lock, False, lock.early)
                signal = signals.read_signal(samples, lock, channel, work.scratch)
                if signal >= 0:
                    return position, lock, channel, signal
        position += STEP
    nothing = Channel(load(samples, 0, 64), np.float32(0), 0, 0)  # type: ignore[arg-type]
    return position, Lock(0, 0.0, 0j, 0.0, 0.0, 0.0, 0, 0), nothing, -1


@routine
def _decode(
    samples: Samples, lock: Lock, channel: Channel, layout: Layout, end: int, work: Workspace
) -> tuple[int, bool]:
    """Decode the data up to `end`. Returns how many frames were good, and whether that is all."""
    mode, start, guard, room = layout.mode, layout.data_start, layout.guard, work.scratch
    symbols = (end - start) // (64 + guard)
    length = min(layout.length, (symbols * DATA_BITS[mode] - OVERHEAD_BITS) // 8)
    if length < (SHORTEST_MPDU if layout.aggregated else layout.length):
        return 0, False
    if mode >= FIRST_HT_MODE:
        early = lock.early if guard == 16 else lock.early_short
        channel = ofdm.measure_channel(samples, lock, True, early)
    ofdm.demodulate(samples, lock, channel, mode, start, guard, symbols, room.planes, room.soft)
    inversion.decode(room.soft, mode, SERVICE_OCTETS + length, room.choices, room.octets)
    psdu.descramble(room.octets, SERVICE_OCTETS + length)
    octets = room.octets[SERVICE_OCTETS : SERVICE_OCTETS + length]
    good, whole = psdu.split(octets, layout.aggregated, work.spans)
    return good, whole and length == layout.length


@routine
def _keep(
    lock: Lock, layout: Layout, good: int, whole: bool, work: Workspace, ppdus: int, frames: int
) -> None:
    """Add a transmission and its good frames to the `ppdus` and `frames` found so far."""
    snr, level = round(100 * np.log10(lock.snr)), round(-20 * np.log10(lock.gain))
    heard = snr, level, round(lock.offset * _HZ_PER_RADIAN)
    facts = (lock.start, layout.end, layout.format, layout.word, good, int64(whole), *heard)
    for column in range(len(facts)):
        work.ppdus[ppdus, column] = facts[column]
    for index in range(good):
        first, size = SERVICE_OCTETS + work.spans[index, 0], work.spans[index, 1]
        work.lengths[frames + index] = size
        for octet in range(min(size, HEAD_OCTETS)):
            work.heads[frames + index, octet] = work.scratch.octets[first + octet]


@kernel(error_model="numpy", _nrt=False)
def scan(
    samples: Samples, position: int, doubt_until: int, last: bool, work: Workspace
) -> tuple[int, int, int, int, int]:
    """Read transmissions from `position` on, into `work.ppdus`, `work.lengths` and `work.heads`.

    Returns how many, and how many good frames; the new position and `doubt_until`; and how long the
    buffer must be for the next call to get further. With `last`, no more samples will come.

    A frame that fails may have been cut, or overlapped, or have lied about its length, so the
    search goes through it again. Until it ends, at `doubt_until`, a frame is decoded only as far as
    the next one's preamble. That way no sample is decoded more than twice.
    """
    work.measured[0] = 0
    ppdus, frames, stop = int64(0), int64(0), len(samples) - LOOK_AHEAD + 1
    while max(ppdus, frames) < BATCH:
        position, lock, channel, signal = _next_preamble(samples, position, stop, work)
        if signal < 0:
            return ppdus, frames, position, doubt_until, position + LOOK_AHEAD
        needed = lock.start + signals.FIELDS_END + MOST_SLIP
        if signals.may_be_later(signal) and needed > len(samples):
            return ppdus, frames, position, doubt_until, needed
        layout = signals.identify(samples, lock, channel, signal, work.scratch)
        end, doubtful, legacy = layout.end, position < doubt_until, layout.format == signals.LEGACY
        needed = end + (LOOK_AHEAD if doubtful else MOST_SLIP)
        if layout.mode != UNREAD and needed > len(samples) and not last:
            return ppdus, frames, position, doubt_until, needed
        # The search resumes past the training: the HT symbol would pass for a new frame's.
        position = (
            (lock.start + standard.SIGNAL_START if legacy else layout.data_start) // STEP * STEP
        )
        good, whole, readable = int64(0), False, min(end, len(samples) - MOST_SLIP)
        if layout.mode != UNREAD:
            if doubtful:
                rival_at, _, _, rival = _next_preamble(samples, position, min(end - 96, stop), work)
                if rival >= 0:
                    readable = min(readable, rival_at)
            good, whole = _decode(samples, lock, channel, layout, readable, work)
        # One parity bit guards a legacy SIGNAL, so within another frame it is likely to be false.
        # And a legacy frame that the stream's end cut off may be the reply to the one before.
        if good or not legacy or not (doubtful or (last and end > stop)):
            _keep(lock, layout, good, whole, work, ppdus, frames)
            ppdus, frames = ppdus + 1, frames + good
        if whole:
            position = max(position, (end - 64) // STEP * STEP)
        elif not doubtful or not legacy:
            doubt_until = max(doubt_until, end)
    return ppdus, frames, position, doubt_until, 0
