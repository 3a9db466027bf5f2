"""The mistakes that are worth a trial, each as the keys that would mend it."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from cbs.errors import InputError
from cbs.links import LINKS
from cbs.links.base import LinkSettings
from cbs.registry import look_up
from hw.datatypes import Datatype
from hw.numbers import hertz, short

Keys = Mapping[str, Any]

_FORMATS = ("ci16", "ci8", "cu8", "cu16", "ci16_be", "ci32")
# In MS/s: what sound cards, RTL-SDRs, wider radios and cellular carriers are usually run at.
_USUAL_RATES = (
    *(0.096, 0.1, 0.125, 0.192, 0.2, 0.25, 0.384, 0.4, 0.5, 0.768, 0.96, 1, 1.024, 1.2, 1.4, 1.8),
    *(2, 2.048, 2.4, 2.5, 2.56, 2.88, 3, 3.2, 4, 5, 6, 8, 10, 12.5, 16, 20, 25, 30, 40, 50, 56, 60),
    *(80, 100, 1.92, 3.84, 5.76, 7.68, 11.52, 15.36, 23.04, 30.72, 46.08, 61.44, 122.88),
)
_SPEED_KEYS = ("bit_rate", "bandwidth_hz", "scs_khz")
_NEAR = 0.05
_ODD_RATE_STEPS = 1.04 ** np.arange(-53, 54)
"""From an eighth to eight times, in steps that a receiver of FSK bridges."""


def near_misses(rate_hz: float) -> list[list[Keys]]:
    """Return groups of the mistakes that leave many frames whole."""
    return [[{}], [keys for keys in _rates(rate_hz) if is_slight(keys, rate_hz)]]


def is_slight(mistake: Keys, rate_hz: float) -> bool:
    """Tell whether a mistake is no more than an offset, or a rate that is a little off."""
    near = abs(mistake.get("sample_rate_hz", rate_hz) / rate_hz - 1) < _NEAR
    return near and mistake.keys() <= {"sample_rate_hz"}


def all_mistakes(link: LinkSettings, rate_hz: float, datatype: Datatype | None) -> list[list[Keys]]:
    """Return groups of mistakes, the simplest first. The empty one is an offset alone."""
    swaps: list[Keys] = [{"swap_iq": not link.swap_iq}]
    formats: list[Keys] = [
        {"format": name} for name in _FORMATS if datatype and name != str(datatype)
    ]
    links, rates = list(_links(link)), _rates(rate_hz)
    odd: list[Keys] = [{"sample_rate_hz": float(f"{rate_hz * s:.3g}")} for s in _ODD_RATE_STEPS]
    # A wrong link together with a wrong rate is not tried. It is unlikely, and each such pair may
    # need a decoder to be compiled.
    kinds = [keys for keys in links if "name" not in keys]
    pairs = ((swaps, links), (formats, links), (swaps, formats), (swaps, rates), (kinds, rates))
    singles: list[list[Keys]] = [[{}], swaps, links, formats, rates]
    both: list[list[Keys]] = [[{**a, **b} for a, b in product(*pair)] for pair in pairs]
    return [*singles, *both[:3], odd, *both[3:]]


def _rates(rate_hz: float) -> list[Keys]:
    """The nearest come first. Half and twice the rate come of counting I and Q as two samples."""
    rates_hz = {float(round(rate * 1e6)) for rate in _USUAL_RATES} | {rate_hz / 2, rate_hz * 2}
    nearest = sorted(rates_hz - {rate_hz}, key=lambda other: max(other / rate_hz, rate_hz / other))
    return [{"sample_rate_hz": other} for other in nearest]


def _links(link: LinkSettings) -> Iterator[Keys]:
    yield from (k for k in link.usual_keys if any(getattr(link, key) != k[key] for key in k))
    for name in LINKS:
        model: type[LinkSettings] = look_up(LINKS, name, "link")
        if model is not type(link):
            yield from ({"name": name, **keys} for keys in model.usual_keys)


def mended(link: LinkSettings, keys: Keys) -> LinkSettings:
    """Return the link with these keys. Raises InputError."""
    model: type[LinkSettings] = (
        look_up(LINKS, keys["name"], "link") if "name" in keys else type(link)
    )
    changes = {key: keys[key] for key in keys if key in model.model_fields}
    if model is type(link) and changes.keys() <= LinkSettings.model_fields.keys():
        return link.model_copy(update=changes)
    # The receiver's address is dropped, as it may mean nothing on another link or profile.
    kept = model.model_fields if model is type(link) else LinkSettings.model_fields
    given = link.model_dump(exclude_unset=True, include=kept.keys() - set(link.receiver_keys))
    try:
        return model.model_validate(given | changes)
    except ValueError as error:
        raise InputError(str(error)) from None


def causes(link: LinkSettings, keys: Keys, rate_hz: float) -> Iterator[str]:
    """Say in words what each key mends."""
    for key, value in keys.items():
        if key == "offset_hz":
            side = "above" if value > 0 else "below"
            yield (
                f"the signal lies {hertz(abs(value))} {side} the centre"
                if value
                else "the signal is centred"
            )
        elif key == "swap_iq":
            yield "I and Q are swapped" if value else "I and Q are not swapped"
        elif key == "format":
            yield f"the samples are {Datatype.named(value).meaning}"
        elif key == "sample_rate_hz":
            # Samples cannot tell a wrong rate from a PU that is faster or slower.
            others = (
                f" (or else the PU's {key} is {short(float(f'{speed * rate_hz / value:.3g}'))})"
                for key in _SPEED_KEYS
                if (speed := getattr(link, key, None))
            )
            yield f"the sample rate is {short(value)}, not {short(rate_hz)}{next(others, '')}"
        elif key == "name":
            yield f"the link is {value}"
        else:
            yield f"its {key} is {str(value).lower()}"
