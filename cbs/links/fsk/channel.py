"""The receiver's first stage: channel filter, decimation and DC removal."""

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.compiled import kernel
from cbs.links.fsk.plan import Plan, Signal

_DC_BITS = 32
"""The DC estimate's time constant: long enough to spare a tone that falls on 0 Hz."""
_TAP_MULTIPLE = 32
"""Filters are padded to whole vector registers."""


class Channel:
    """A streaming filter, whose output m is centred on its input m × decimation.

    Each row of `signals` holds the newest outputs after `history` older ones, from the output
    `origin` on. The first row is free of DC; a second, if the plan wants one, is not.
    """

    def __init__(self, plan: Plan, history: int, longest_block: int) -> None:
        self._plan = plan
        padding = -len(plan.taps) % _TAP_MULTIPLE if len(plan.taps) > 1 else 0
        self._taps = np.append(np.zeros(padding, np.float32), plan.taps)
        self._held = np.zeros(padding + len(plan.taps) // 2, np.complex64)
        longest = history + longest_block // plan.decimation + 1
        self._outputs = np.zeros((1 + plan.keeps_dc, longest), np.complex128)
        self._history = history
        self._dc = 0j
        self.signals: Signal = self._outputs[:, :history]
        self.origin = -history

    @property
    def end(self) -> int:
        """The count of outputs so far."""
        return self.origin + len(self.signals[0])

    def feed(self, samples: Samples) -> bool:
        """Take up to `longest_block` samples, and say whether they complete any output."""
        samples = np.require(samples, np.complex64, ["C", "A", "W"])
        taps, history, step = self._taps, self._history, self._plan.decimation
        # Copying a whole block would cost half as much as filtering it, so join only the seam.
        held, seam = len(self._held), np.concatenate((self._held, samples[: len(taps)]))
        count = max(0, (held + len(samples) - len(taps)) // step + 1)
        used, on_seam = count * step, min(count, -(-held // step))
        self._held = samples[used - held :].copy() if used >= held else seam[used:]
        if not count:
            return False
        self.origin = self.end - history
        self._outputs[:, :history] = self.signals[:, -history:]
        self.signals = self._outputs[:, : history + count]
        fresh = self.signals[0, history:]
        _decimate(seam.view(np.float32), taps, step, fresh[:on_seam])
        _decimate(samples[on_seam * step - held :].view(np.float32), taps, step, fresh[on_seam:])
        if self._plan.keeps_dc:
            self.signals[1, history:] = fresh
        self._dc = _remove_dc(fresh, self._dc, self.origin + history, _DC_BITS * self._plan.bit)
        return True

    def silence(self, outputs: int) -> Samples:
        """Return input that pushes out all that is inside, and then so many outputs of nothing."""
        level = self._dc / float(self._taps.sum())
        return np.full(len(self._taps) + outputs * self._plan.decimation, level, np.complex64)


@kernel(fastmath=True)
def _decimate(
    interleaved: NDArray[np.float32], taps: NDArray[np.float32], step: int, outputs: Signal
) -> None:
    for m in range(len(outputs)):
        # Unsigned indices spare the test for negative ones, which would prevent vectorising.
        first = np.uint64(2 * m * step)
        real = imag = np.float32(0)
        for k in range(len(taps)):
            real += taps[k] * interleaved[first + np.uint64(2 * k)]
            imag += taps[k] * interleaved[first + np.uint64(2 * k + 1)]
        outputs[m] = complex(real, imag)


@kernel()
def _remove_dc(signal: Signal, dc: complex, seen: int, time_constant: float) -> complex:
    real, imag, slowest = dc.real, dc.imag, 1 / time_constant
    for m in range(len(signal)):
        # A plain mean at first, so that a frame at the very start is cleaned too.
        gain = 1 / (seen + m + 1) if seen + m < time_constant else slowest
        real = real * (1 - gain) + gain * signal[m].real
        imag = imag * (1 - gain) + gain * signal[m].imag
        # In digital silence the estimate would decay into denormal numbers, which are slow.
        if signal[m] == 0 and abs(real) + abs(imag) < 1e-50:
            real = imag = 0.0
        signal[m] -= complex(real, imag)
    return complex(real, imag)
