"""Emulated primary users, one for each link."""

import numpy as np

from cbs.emulator.primaries.base import Primary
from cbs.registry import look_up

PRIMARIES = {
    "fsk": "cbs.emulator.primaries.fsk:FskPrimary",
    "wifi": "cbs.emulator.primaries.wifi:WifiPrimary",
    "nr-pucch0": "cbs.emulator.primaries.nr:Pucch0Primary",
    "nr-pucch1": "cbs.emulator.primaries.nr:Pucch1Primary",
}


def new_primaries(
    link: str, addressed: int, rng: np.random.Generator, **options: bool
) -> list[Primary]:
    """Return a primary user for each of so many addressed receivers, or with none, the usual one.

    Those of the `options` that are on must be ones that this link's primary user takes.
    """
    kind, on = look_up(PRIMARIES, link, "link"), {key: True for key in options if options[key]}
    each = [kind.for_receiver(rng, index, **on) for index in range(addressed)]
    return each or [kind(rng, **on)]
