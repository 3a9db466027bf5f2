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
    """A streaming filter, whose output m is centred on its input m × decimation."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        padding = -len(plan.taps) % _TAP_MULTIPLE if len(plan.taps) > 1 else 0
        self._taps = np.append(np.zeros(padding, np.float32), plan.taps)
        self._unused = np.zeros(padding + len(plan.taps) // 2, np.complex64)
        self._outputs = 0
        self._dc = 0j

    def filter(self, samples: Samples) -> Signal:
        """Return the outputs that these samples complete."""
        joined = np.concatenate((self._unused, samples), dtype=np.complex64)
        step = self._plan.decimation
        outputs = np.empty(max(0, (len(joined) - len(self._taps)) // step + 1), np.complex128)
        _decimate(joined.view(np.float32), self._taps, step, outputs)
        self._dc = _remove_dc(outputs, self._dc, self._outputs, _DC_BITS * self._plan.bit)
        self._unused = joined[len(outputs) * step :]
        self._outputs += len(outputs)
        return outputs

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
