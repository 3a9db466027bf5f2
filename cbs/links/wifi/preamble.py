"""What the signal fields of a preamble announce (IEEE 802.11, clauses 17, 19, 21 and 27).

A field is an integer whose lowest bit was sent first. All of them are repeated on each 20 MHz of a
wider channel, and are sent on one stream with the convolutional code, whatever follows them.
"""

from functools import lru_cache
from typing import NamedTuple

from cbs.links.wifi import phy
from cbs.links.wifi.phy import Phy
from cbs.links.wifi.standard import LEGACY_MODES

# The formats, as compiled code knows them. The first three have SIGNAL, HT-SIG and VHT-SIG-A.
# HE has the HE-SIG-A of a transmission to one station. Of the others, only the length is read.
LEGACY, HT, VHT, HE, HE_OTHER, EHT = range(6)

_RATES_MBPS = {mode.code: rate for rate, mode in LEGACY_MODES.items()}
_VHT_SINGLE_USER_GROUPS = (0, 63)
_HE_GUARD_AND_TRAINING_S = (0.8e-6, 3.2e-6), (0.8e-6, 6.4e-6), (1.6e-6, 6.4e-6), (3.2e-6, 12.8e-6)


class Announced(NamedTuple):
    phy: Phy
    octets: int | None = None
    aggregated: bool = True
    label: int | None = None


@lru_cache(maxsize=4096)
def announced(kind: int, word: int, slowdown: int) -> Announced:
    """Read the signal field of a format, on a channel that is `slowdown` times narrower than 20 MHz."""
    if kind == LEGACY:
        told = Announced(phy.ofdm(_RATES_MBPS[word & 15]), _field(word, 5, 12), False)
    elif kind == HT:
        width_mhz, short_gi = 20 << _field(word, 7, 1), bool(_field(word, 31, 1))
        sent = phy.ht(word & 127, width_mhz, short_gi, _field(word, 28, 2))
        told = Announced(sent, _field(word, 8, 16), bool(_field(word, 27, 1)))
    elif kind == VHT:
        told = _vht(word)
    elif kind == HE:
        told = _he(word)
    else:
        told = Announced(Phy(phy.EHT if kind == EHT else phy.HE))
    return told._replace(phy=told.phy.slowed(slowdown))


def _field(word: int, first: int, bits: int) -> int:
    return word >> first & (1 << bits) - 1


def _vht(word: int) -> Announced:
    group, stbc = _field(word, 4, 6), bool(_field(word, 3, 1))
    if group not in _VHT_SINGLE_USER_GROUPS:
        return Announced(Phy(phy.VHT))
    streams, short_gi = _field(word, 10, 3) + 1 >> stbc, bool(_field(word, 24, 1))
    sent = phy.vht(_field(word, 28, 4), streams, 20 << _field(word, 0, 2), short_gi, stbc)
    return Announced(sent, label=_field(word, 13, 9) << 6 | group)


def _he(word: int) -> Announced:
    if not word & 1:
        # The reply to a trigger, whose rate only the trigger told.
        return Announced(Phy(phy.HE))
    dcm, stbc = _field(word, 7, 1), bool(_field(word, 35, 1))
    guard_s, training_s = _HE_GUARD_AND_TRAINING_S[_field(word, 21, 2)]
    if dcm and stbc:
        # Together, these two flags stand for one more pair of guard interval and training field.
        dcm, stbc, guard_s = 0, False, 0.8e-6
    tones = phy.HE_TONES[20 << _field(word, 19, 2)] >> dcm
    streams = _field(word, 23, 3) + 1 >> stbc
    sent = phy.he(_field(word, 3, 4), streams, tones, guard_s, training_s, stbc)
    return Announced(sent, label=_field(word, 8, 6) << 1 | _field(word, 2, 1))
