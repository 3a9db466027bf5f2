"""The 64-point transform, on lanes."""

import numpy as np

from cbs.links.wifi.lanes import Lanes, load, routine, shuffler

# Pease's form: all six stages pair lane j with lane j + 32, and weave the results.
_TWIDDLES = np.exp(
    -2j * np.pi / 64 * np.array([np.arange(32) >> stage << stage for stage in range(5)])
).astype(np.complex64)
_WOVEN = [i // 2 + 32 * (i % 2) for i in range(64)]
_low_half, _high_half = shuffler(range(32)), shuffler(range(32, 64))
_weave_low, _weave_high = shuffler(_WOVEN[:32]), shuffler(_WOVEN[32:])
_weave_and_sort = shuffler(_WOVEN[int(f"{i ^ 32:06b}"[::-1], 2)] for i in range(64))


@routine
def fft(samples: Lanes) -> Lanes:
    """Return the spectrum of 64 samples, with frequency 0 in lane 32."""
    low, high = _low_half(samples, samples), _high_half(samples, samples)
    for stage in range(5):
        sums, differences = low + high, (low - high) * load(_TWIDDLES, 32 * stage, 32)
        low, high = _weave_low(sums, differences), _weave_high(sums, differences)
    return _weave_and_sort(low + high, low - high)
