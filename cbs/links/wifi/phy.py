"""The rate and the airtime of each 802.11 format, from what its preamble or a capture tells."""

import math
from typing import NamedTuple

from cbs.links.wifi.standard import SERVICE_BITS, TAIL_BITS
from cbs.links.wifi.text import scaled
from cbs.structs import compilable

UNKNOWN_FORMAT, DSSS, OFDM, HT, VHT, HE, EHT = range(7)
NAMES = (
    "802.11 of unknown format",
    "802.11b (DSSS)",
    "802.11a/g (OFDM)",
    "802.11n (HT)",
    "802.11ac (VHT)",
    "802.11ax (HE)",
    "802.11be (EHT)",
)
NO_MCS = -1

_BITS_PER_TONE = (1 / 2, 1.0, 3 / 2, 2.0, 3.0, 4.0, 9 / 2, 5.0, 6.0, 20 / 3, 15 / 2, 25 / 3)
"""Data bits on one subcarrier of one stream, by MCS."""
_TONES = (52, 108, 234, 468)
HE_TONES = (234, 468, 980, 1960)
"""Data subcarriers, by how often the channel's width has been doubled from 20 MHz."""


class Phy(NamedTuple):
    """How a transmission was sent. With a rate of 0, only its format is known."""

    format: int
    rate_bps: float
    preamble_s: float
    symbol_s: float
    mcs: int
    short_gi: bool
    rate_places: int
    """To how many decimal places its rate is listed, in Mbit/s."""


@compilable
def airtime_s(sent: Phy, octets: int) -> float:
    """Return how long a transmission of so many octets lasts; 0 if its rate is not known.

    >>> round(airtime_s(ofdm(24), 14) * 1e6)  # an ACK
    28
    """
    if not sent.rate_bps:
        return 0.0
    bits = 8 * octets + (0 if sent.format == DSSS else SERVICE_BITS + TAIL_BITS)
    symbols = math.ceil(bits / (sent.rate_bps * sent.symbol_s) - 1e-9)
    return sent.preamble_s + symbols * sent.symbol_s


@compilable
def capacity_octets(sent: Phy, duration_s: float) -> int:
    """Return the most that a transmission of this length can hold, at a rate that is known."""
    return max(0, int((duration_s - sent.preamble_s) * sent.rate_bps) // 8 - 2)


@compilable
def slowed(sent: Phy, factor: int) -> Phy:
    """Return the same format on a channel that is `factor` times as narrow."""
    if factor == 1:
        return sent
    preamble_s, symbol_s = sent.preamble_s * factor, sent.symbol_s * factor
    return Phy(
        sent.format, sent.rate_bps / factor, preamble_s, symbol_s, sent.mcs, sent.short_gi, 2
    )


@compilable
def without_rate(format: int) -> Phy:
    return Phy(format, 0.0, 0.0, 0.0, NO_MCS, False, 1)


@compilable
def dsss(rate_mbps: float, short_preamble: bool) -> Phy:
    preamble_s = 96e-6 if short_preamble and rate_mbps > 1 else 192e-6
    return Phy(DSSS, rate_mbps * 1e6, preamble_s, 1e-6, NO_MCS, False, 1)


@compilable
def ofdm(rate_mbps: float) -> Phy:
    return Phy(OFDM, rate_mbps * 1e6, 20e-6, 4e-6, NO_MCS, False, 1)


@compilable
def ht(mcs: int, doublings: int, short_gi: bool, stbc: int = 0) -> Phy:
    """`stbc` is how many space-time streams are sent beyond those that the MCS names.

    >>> ht(15, doublings=1, short_gi=True).rate_bps
    300000000.0
    """
    streams = mcs // 8 + 1
    preamble_s = 32e-6 + 4e-6 * _training_fields(streams + stbc)
    # From 32 on are the duplicate mode and the unequal modulations, which devices do not use.
    bits = _TONES[doublings] * streams * _BITS_PER_TONE[mcs % 8] if mcs < 32 else 0.0
    return _by_symbol(HT, bits, preamble_s, 3.6e-6 if short_gi else 4e-6, mcs, short_gi)


@compilable
def vht(mcs: int, streams: int, doublings: int, short_gi: bool, stbc: bool = False) -> Phy:
    """Return the format of 802.11ac.

    >>> round(vht(9, 2, doublings=2, short_gi=True).rate_bps / 1e6, 1)
    866.7
    """
    if mcs >= len(_BITS_PER_TONE) or not streams:
        return without_rate(VHT)
    preamble_s = 36e-6 + 4e-6 * _training_fields(streams * (1 + stbc))
    bits = _TONES[doublings] * streams * _BITS_PER_TONE[mcs]
    return _by_symbol(VHT, bits, preamble_s, 3.6e-6 if short_gi else 4e-6, mcs, short_gi)


@compilable
def he(mcs: int, streams: int, tones: int, guard_s: float, training_s: float, stbc: bool) -> Phy:
    """`training_s` is one training symbol without its guard interval.

    >>> round(he(11, 2, HE_TONES[2], 0.8e-6, 6.4e-6, stbc=False).rate_bps / 1e6, 1)
    1201.0
    """
    if mcs >= len(_BITS_PER_TONE) or not streams:
        return without_rate(HE)
    preamble_s = 36e-6 + (training_s + guard_s) * _training_fields(streams * (1 + stbc))
    bits = tones * streams * _BITS_PER_TONE[mcs]
    return _by_symbol(HE, bits, preamble_s, 12.8e-6 + guard_s, mcs, False)


@compilable
def _training_fields(space_time_streams: int) -> int:
    return 1 if space_time_streams == 1 else space_time_streams + space_time_streams % 2


@compilable
def _by_symbol(
    format: int, bits: float, preamble_s: float, symbol_s: float, mcs: int, short_gi: bool
) -> Phy:
    return Phy(format, scaled(bits / symbol_s, 3) / 1000, preamble_s, symbol_s, mcs, short_gi, 1)
