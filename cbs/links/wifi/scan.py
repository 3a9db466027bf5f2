"""The receiver's compiled loop: from a buffer of samples to the headers of good frames."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.compiled import kernel
from cbs.links.wifi import ofdm, psdu, standard, sync, viterbi
from cbs.links.wifi.lanes import int64, routine
from cbs.links.wifi.mac import HEAD_OCTETS, SHORTEST_MPDU
from cbs.links.wifi.ofdm import DATA_BITS, FIRST_HT_MODE, HT_SIGNAL_MODE, SIGNAL_MODE
from cbs.links.wifi.psdu import SERVICE_OCTETS, Octets
from cbs.links.wifi.sync import STEP, Lock

LOOK_BACK = 160
LOOK_AHEAD = 512
"""The samples, around a place in the search, that finding and reading a header there may touch."""
MOST_SLIP = 2 + int(ofdm.MOST_DRIFT * standard.LONGEST_PPDU_SAMPLES)
_MOST_OCTETS = 0xFFFF
_MOST_SUBFRAMES = _MOST_OCTETS // (4 + SHORTEST_MPDU) + 1
_BATCH = 512
"""The kernel returns once it has found this many frames."""
_OVERHEAD_BITS = standard.SERVICE_BITS + standard.TAIL_BITS
_MODE_OF_RATE = np.full(16, -1)
_MODE_OF_RATE[[mode.code for mode in standard.LEGACY_MODES.values()]] = range(FIRST_HT_MODE)


class Workspace(NamedTuple):
    """All the memory that the kernel uses."""

    sums: NDArray[np.float64]
    repetition: NDArray[np.float64]
    measured: NDArray[np.int64]
    """One number: the step at which the search needs more of `repetition`."""
    profile: NDArray[np.float32]
    planes: viterbi.Soft
    soft: viterbi.Soft
    choices: viterbi.Choices
    octets: Octets
    spans: NDArray[np.int64]
    found: NDArray[np.int64]
    """For each frame: start, end, mode, guard interval, aggregated, length, SNR in 0.1 dB."""
    heads: Octets


def workspace(samples: int) -> Workspace:
    """Return room for a buffer of this many samples, and for the longest frame."""
    steps = samples // STEP + 32
    bits = 8 * _MOST_OCTETS + _OVERHEAD_BITS + int(DATA_BITS.max())
    return Workspace(
        sums=np.zeros((5, steps)),
        repetition=np.zeros(steps),
        measured=np.zeros(1, np.int64),
        profile=np.zeros(64, np.float32),
        planes=np.zeros(ofdm.PLANES_SIZE, np.int16),
        soft=np.empty(2 * bits, np.int16),
        choices=np.empty(2 * bits, np.uint32),
        octets=np.zeros(bits // 8 + 1, np.uint8),
        spans=np.empty((_MOST_SUBFRAMES, 2), np.int64),
        found=np.empty((_BATCH + _MOST_SUBFRAMES, 7), np.int64),
        heads=np.zeros((_BATCH + _MOST_SUBFRAMES, HEAD_OCTETS), np.uint8),
    )


class _Header(NamedTuple):
    """What SIGNAL or HT-SIG announces. The mode is -1 if the frame is not one that we decode."""

    mode: int
    length: int
    data_start: int
    guard: int
    aggregated: bool


@routine
def _read_field(
    samples: Samples, lock: Lock, channel: ofdm.Channel, mode: int, work: Workspace
) -> int:
    """Return the bits of SIGNAL or HT-SIG, the first lowest; or -1 if HT-SIG is not there."""
    symbols = 1 if mode == SIGNAL_MODE else 2
    start = lock.start + (standard.SIGNAL_START if symbols == 1 else standard.HT_SIGNAL_START)
    on_q = ofdm.demodulate(
        samples, lock, channel, mode, start, int64(16), symbols, work.planes, work.soft
    )
    if symbols == 2 and not on_q > 0:
        return -1
    viterbi.decode(work.soft, 24 * symbols, work.choices, work.octets)
    word = 0
    for index in range(3 * symbols):
        word |= int64(work.octets[index]) << 8 * index
    return word


@routine
def _read_header(samples: Samples, lock: Lock, channel: ofdm.Channel, work: Workspace) -> _Header:
    word = _read_field(samples, lock, channel, int64(SIGNAL_MODE), work)
    mode, length, parity = _MODE_OF_RATE[word & 15], word >> 5 & 0xFFF, 0
    for bit in range(18):
        parity ^= word >> bit & 1
    if parity or word & 16:
        mode = -1
    if mode == SIGNAL_MODE:
        word = _read_field(samples, lock, channel, int64(HT_SIGNAL_MODE), work)
        if word >= 0 and psdu.crc8(word, 34) == word >> 34 & 0xFF:
            mcs_and_width, stbc_and_ldpc, soundings = word & 0xFF, word >> 28 & 7, word >> 32 & 3
            return _Header(
                FIRST_HT_MODE + mcs_and_width if mcs_and_width < 8 and not stbc_and_ldpc else -1,
                word >> 8 & 0xFFFF,
                lock.start + standard.HT_DATA_START + 80 * (soundings + (soundings == 3)),
                8 if word >> 31 & 1 else 16,
                word >> 27 & 1 == 1,
            )
    return _Header(mode, length, lock.start + standard.LEGACY_DATA_START, 16, False)


@routine
def _end(header: _Header) -> int:
    symbols = -(-(8 * header.length + _OVERHEAD_BITS) // DATA_BITS[header.mode])
    return int(header.data_start + symbols * (64 + header.guard))


@routine
def _next_frame(
    samples: Samples, position: int, stop: int, work: Workspace
) -> tuple[int, Lock, _Header]:
    """Search up to `stop`. Returns where the search ended, and the header found there, if any."""
    while position < stop:
        step = position // STEP
        if step >= work.measured[0]:
            work.measured[0] = sync.measure_repetition(samples, step, work.sums, work.repetition)
        if sync.is_peak(work.repetition, step):
            symbol, offset, gain = sync.locate(samples, position)
            if symbol >= 0:
                lock = sync.lock_on(samples, symbol, offset, gain, work.profile)
                channel = ofdm.measure_channel(samples, lock, False, lock.early)
                header = _read_header(samples, lock, channel, work)
                if (
                    header.mode >= 0
                    and header.length >= SHORTEST_MPDU
                    and _end(header) - lock.start <= standard.LONGEST_PPDU_SAMPLES
                ):
                    return position, lock, header
        position += STEP
    return position, Lock(0, 0.0, 0j, 0.0, 0.0, 0.0, 0, 0), _Header(-1, 0, 0, 0, False)


@routine
def _decode(
    samples: Samples, lock: Lock, header: _Header, end: int, work: Workspace, count: int
) -> tuple[int, bool]:
    """Decode a frame's data up to `end`, and add the good MPDUs to the `count` found so far.

    Returns the new count, and whether the whole frame was good.
    """
    symbols = (end - header.data_start) // (64 + header.guard)
    length = min(header.length, (symbols * DATA_BITS[header.mode] - _OVERHEAD_BITS) // 8)
    if length < (SHORTEST_MPDU if header.aggregated else header.length):
        return count, False
    early = lock.early if header.guard == 16 else lock.early_short
    channel = ofdm.measure_channel(samples, lock, header.mode >= FIRST_HT_MODE, early)
    mode, start, guard = header.mode, header.data_start, header.guard
    ofdm.demodulate(samples, lock, channel, mode, start, guard, symbols, work.planes, work.soft)
    viterbi.decode(work.soft, 8 * length + _OVERHEAD_BITS, work.choices, work.octets)
    psdu.descramble(work.octets, SERVICE_OCTETS + length)
    octets = work.octets[SERVICE_OCTETS : SERVICE_OCTETS + length]
    good, whole = psdu.split(octets, header.aggregated, work.spans)
    for index in range(good):
        first, size = work.spans[index, 0], work.spans[index, 1]
        snr = round(100 * np.log10(lock.snr))
        facts = (lock.start, _end(header), mode, guard, int(header.aggregated), size, snr)
        for column in range(len(facts)):
            work.found[count + index, column] = facts[column]
        for octet in range(min(size, HEAD_OCTETS)):
            work.heads[count + index, octet] = octets[first + octet]
    return count + good, whole and length == header.length


@kernel(error_model="numpy", _nrt=False)
def scan(
    samples: Samples, position: int, doubt_until: int, last: bool, work: Workspace
) -> tuple[int, int, int, int]:
    """Decode frames from `position` on, into `work.found` and `work.heads`.

    Returns how many; the new position and `doubt_until`; and how long the buffer must be for the
    next call to get further. With `last`, no more samples will come.

    A frame that fails may have been cut, or overlapped, or have lied about its length, so the
    search goes through it again. Until it ends, at `doubt_until`, a frame is decoded only as far as
    the next one's preamble. That way no sample is decoded more than twice.
    """
    work.measured[0] = 0
    count, stop = int64(0), len(samples) - LOOK_AHEAD + 1
    while count < _BATCH:
        position, lock, header = _next_frame(samples, position, stop, work)
        if header.mode < 0:
            return count, position, doubt_until, position + LOOK_AHEAD
        end, doubtful = _end(header), position < doubt_until
        needed = end + (LOOK_AHEAD if doubtful else MOST_SLIP)
        if needed > len(samples) and not last:
            return count, position, doubt_until, needed
        # The search resumes past all the training: the HT symbol would pass for a new frame's.
        ht = header.mode >= FIRST_HT_MODE
        position = (header.data_start if ht else lock.start + standard.SIGNAL_START) // STEP * STEP
        readable = min(end, len(samples) - MOST_SLIP)
        if doubtful:
            rival_at, _, rival = _next_frame(samples, position, min(end - 96, stop), work)
            if rival.mode >= 0:
                readable = min(readable, rival_at)
        count, whole = _decode(samples, lock, header, readable, work, count)
        if whole:
            position = max(position, (end - 64) // STEP * STEP)
        elif not doubtful:
            doubt_until = end
    return count, position, doubt_until, 0
