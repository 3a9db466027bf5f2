"""The rate and the airtime of each 802.11 format, from what its preamble or a capture tells."""

import math
from dataclasses import dataclass, field
from functools import cache

from cbs.links.base import Details
from cbs.links.wifi.standard import SERVICE_BITS, TAIL_BITS

DSSS = "802.11b (DSSS)"
OFDM = "802.11a/g (OFDM)"
HT = "802.11n (HT)"
VHT = "802.11ac (VHT)"
HE = "802.11ax (HE)"
EHT = "802.11be (EHT)"

_BITS_PER_TONE = (1 / 2, 1, 3 / 2, 2, 3, 4, 9 / 2, 5, 6, 20 / 3, 15 / 2, 25 / 3)
"""Data bits on one subcarrier of one stream, by MCS."""
_TONES = {20: 52, 40: 108, 80: 234, 160: 468}
HE_TONES = {20: 234, 40: 468, 80: 980, 160: 1960}
"""Data subcarriers, by the channel's width in MHz."""


@dataclass(frozen=True, slots=True)
class Phy:
    """How a transmission was sent. Without a rate, only its format is known."""

    format: str
    rate_bps: float | None = None
    preamble_s: float = 0.0
    symbol_s: float = 4e-6
    details: Details = field(default_factory=dict)
    """What a frame's record says of all this."""

    def airtime_s(self, octets: int) -> float | None:
        """Return how long a transmission of so many octets lasts.

        >>> round(ofdm(24).airtime_s(14) * 1e6)  # an ACK
        28
        """
        if self.rate_bps is None:
            return None
        bits = 8 * octets + (0 if self.format == DSSS else SERVICE_BITS + TAIL_BITS)
        symbols = math.ceil(bits / (self.rate_bps * self.symbol_s) - 1e-9)
        return self.preamble_s + symbols * self.symbol_s

    def octets(self, airtime_s: float) -> int | None:
        """Return the most that a transmission of this length can hold."""
        if self.rate_bps is None:
            return None
        return max(0, int((airtime_s - self.preamble_s) * self.rate_bps) // 8 - 2)

    def slowed(self, factor: int) -> "Phy":
        """Return the same format on a channel that is `factor` times as narrow."""
        if self.rate_bps is None or factor == 1:
            return self
        rate_bps = self.rate_bps / factor
        details = {**self.details, "rate_mbps": round(rate_bps / 1e6, 2)}
        return Phy(self.format, rate_bps, self.preamble_s * factor, self.symbol_s * factor, details)


UNKNOWN = Phy("802.11 of unknown format")


def dsss(rate_mbps: float, short_preamble: bool) -> Phy:
    preamble_s = 96e-6 if short_preamble and rate_mbps > 1 else 192e-6
    return Phy(DSSS, rate_mbps * 1e6, preamble_s, 1e-6, {"rate_mbps": rate_mbps})


@cache
def ofdm(rate_mbps: float) -> Phy:
    return Phy(OFDM, rate_mbps * 1e6, 20e-6, 4e-6, {"rate_mbps": float(rate_mbps)})


@cache
def ht(mcs: int, width_mhz: int, short_gi: bool, stbc: int = 0) -> Phy:
    """`stbc` is how many space-time streams are sent beyond those that the MCS names.

    >>> ht(15, 40, short_gi=True).details["rate_mbps"]
    300.0
    """
    details = {"mcs": mcs, "short_gi": short_gi}
    if mcs >= 32:
        # The duplicate mode and the unequal modulations, which devices do not use.
        return Phy(HT, details=details)
    streams = mcs // 8 + 1
    preamble_s = 32e-6 + 4e-6 * _training_fields(streams + stbc)
    bits = _TONES[width_mhz] * streams * _BITS_PER_TONE[mcs % 8]
    return _by_symbol(HT, bits, preamble_s, 3.6e-6 if short_gi else 4e-6, details)


@cache
def vht(mcs: int, streams: int, width_mhz: int, short_gi: bool, stbc: bool = False) -> Phy:
    """Return the format of 802.11ac.

    >>> vht(9, 2, 80, short_gi=True).details["rate_mbps"]
    866.7
    """
    if mcs >= len(_BITS_PER_TONE) or not streams:
        return Phy(VHT)
    preamble_s = 36e-6 + 4e-6 * _training_fields(streams << stbc)
    bits = _TONES[width_mhz] * streams * _BITS_PER_TONE[mcs]
    details = {"mcs": mcs, "short_gi": short_gi}
    return _by_symbol(VHT, bits, preamble_s, 3.6e-6 if short_gi else 4e-6, details)


@cache
def he(mcs: int, streams: int, tones: int, guard_s: float, training_s: float, stbc: bool) -> Phy:
    """`training_s` is one training symbol without its guard interval.

    >>> he(11, 2, HE_TONES[80], 0.8e-6, 6.4e-6, stbc=False).details["rate_mbps"]
    1201.0
    """
    if mcs >= len(_BITS_PER_TONE) or not streams:
        return Phy(HE)
    preamble_s = 36e-6 + (training_s + guard_s) * _training_fields(streams << stbc)
    bits = tones * streams * _BITS_PER_TONE[mcs]
    return _by_symbol(HE, bits, preamble_s, 12.8e-6 + guard_s, {"mcs": mcs})


def _training_fields(space_time_streams: int) -> int:
    return 1 if space_time_streams == 1 else space_time_streams + space_time_streams % 2


def _by_symbol(name: str, bits: float, preamble_s: float, symbol_s: float, details: Details) -> Phy:
    rate_bps = round(bits / symbol_s, 3)
    details = {"rate_mbps": round(rate_bps / 1e6, 1), **details}
    return Phy(name, rate_bps, preamble_s, symbol_s, details)
