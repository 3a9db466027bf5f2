"""What the signal fields of a preamble announce (IEEE 802.11, clauses 17, 19, 21 and 27).

A field is an integer whose lowest bit was sent first. All of them are repeated on each 20 MHz of a
wider channel, and are sent on one stream with the convolutional code, whatever follows them.
"""

from typing import NamedTuple

from cbs.links.wifi import phy
from cbs.links.wifi.mac import LONGEST_CONTROL_OCTETS
from cbs.links.wifi.phy import Phy
from cbs.links.wifi.ppdu import UNKNOWN, Ppdu
from cbs.links.wifi.scan import Found
from cbs.links.wifi.signals import EHT, HE, HT, LEGACY, VHT, may_be_later
from cbs.links.wifi.standard import LEGACY_MODES, SAMPLE_RATE_HZ
from cbs.structs import compilable

_RATE_OF_CODE = {mode.code: rate for rate, mode in LEGACY_MODES.items()}
_RATES_MBPS = tuple(_RATE_OF_CODE.get(code, 0) for code in range(16))
_HE_GUARD_AND_TRAINING_S = (0.8e-6, 3.2e-6), (0.8e-6, 6.4e-6), (1.6e-6, 6.4e-6), (3.2e-6, 12.8e-6)


class _Announced(NamedTuple):
    phy: Phy
    octets: int
    aggregated: bool
    label: int


@compilable
def describe(ppdu: Ppdu, found: Found, slowdown: int) -> None:
    """Fill in all but its frames, on a channel that is `slowdown` times narrower than 20 MHz."""
    sent, octets, aggregated, label = _announced(found.format, found.word)
    sent = phy.slowed(sent, slowdown)
    airtime_s = (found.end - found.start) * slowdown / SAMPLE_RATE_HZ
    unread_legacy = found.format == LEGACY and not found.frames
    if octets == UNKNOWN and sent.rate_bps:
        octets = phy.capacity_octets(sent, airtime_s)
    elif unread_legacy and octets > LONGEST_CONTROL_OCTETS and may_be_later(found.word):
        # This may be a later format whose own signal field was damaged.
        sent, octets = phy.without_rate(sent.format), UNKNOWN
    ppdu.begin(found.start, found.end, sent, octets)
    ppdu.airtime_s, ppdu.aggregated, ppdu.label = airtime_s, aggregated, label
    ppdu.sampled, ppdu.level_db = True, found.level_db
    ppdu.snr_tenths_db, ppdu.offset_hz = found.snr_tenths_db, found.offset_hz


@compilable
def _announced(kind: int, word: int) -> _Announced:
    if kind == LEGACY:
        return _Announced(phy.ofdm(_RATES_MBPS[word & 15]), _field(word, 5, 12), False, UNKNOWN)
    if kind == HT:
        doublings, short_gi = _field(word, 7, 1), bool(_field(word, 31, 1))
        sent = phy.ht(word & 127, doublings, short_gi, _field(word, 28, 2))
        return _Announced(sent, _field(word, 8, 16), bool(_field(word, 27, 1)), UNKNOWN)
    if kind == VHT:
        return _vht(word)
    return _he(word) if kind == HE else _only_format(phy.EHT if kind == EHT else phy.HE)


@compilable
def _only_format(format: int) -> _Announced:
    return _Announced(phy.without_rate(format), UNKNOWN, True, UNKNOWN)


@compilable
def _field(word: int, first: int, bits: int) -> int:
    return word >> first & (1 << bits) - 1


@compilable
def _vht(word: int) -> _Announced:
    group, stbc = _field(word, 4, 6), bool(_field(word, 3, 1))
    if 0 < group < 63:
        # These groups are of several stations.
        return _only_format(phy.VHT)
    streams, short_gi = _field(word, 10, 3) + 1 >> stbc, bool(_field(word, 24, 1))
    sent = phy.vht(_field(word, 28, 4), streams, _field(word, 0, 2), short_gi, stbc)
    return _Announced(sent, UNKNOWN, True, _field(word, 13, 9) << 6 | group)


@compilable
def _he(word: int) -> _Announced:
    if not word & 1:
        # The reply to a trigger, whose rate only the trigger told.
        return _only_format(phy.HE)
    dcm, stbc = _field(word, 7, 1), bool(_field(word, 35, 1))
    guard_s, training_s = _HE_GUARD_AND_TRAINING_S[_field(word, 21, 2)]
    if dcm and stbc:
        # Together, these two flags stand for one more pair of guard interval and training field.
        dcm, stbc, guard_s = 0, False, 0.8e-6
    tones = phy.HE_TONES[_field(word, 19, 2)] >> dcm
    streams = _field(word, 23, 3) + 1 >> stbc
    sent = phy.he(_field(word, 3, 4), streams, tones, guard_s, training_s, stbc)
    return _Announced(sent, UNKNOWN, True, _field(word, 8, 6) << 1 | _field(word, 2, 1))
