"""Measuring how much interference the emulated PU's receiver can take, by trying it."""

import math
from collections.abc import Sequence

import numpy as np

from cbs.arrays import Vector
from cbs.emulator.noise import Noise
from cbs.emulator.primaries.base import Primary

_SEARCH_STEPS_DB = (8.0, 8.0, 8.0, 8.0, 4.0, 4.0, 2.0, 2.0, 1.0, 1.0, 0.5, 0.5)
_STEP_DB = 0.25


def scale_for_loss(
    primary: Primary,
    noise: Noise,
    interferers: Sequence[Noise],
    powers: Vector,
    loss: float,
    trials: int,
) -> float:
    """Return the factor on these interference powers at which the share `loss` of packets is lost.

    An up-and-down staircase settles where its steps balance, and its mean level is the answer.
    """
    noise_amplitude = np.float32(10 ** (-primary.snr_db / 20))

    def is_lost(level_db: float) -> bool:
        packet = primary.send()
        received = packet + noise_amplitude * noise.draw(len(packet))
        for interferer, power in zip(interferers, powers, strict=True):
            amplitude = np.float32(math.sqrt(power * 10 ** (level_db / 10)))
            received += amplitude * interferer.draw(len(packet))
        return not primary.receive(received).delivered

    level_db, levels_db = 0.0, []
    for step_db in _SEARCH_STEPS_DB:
        level_db += -step_db if is_lost(level_db) else step_db
    for _ in range(trials):
        level_db += _STEP_DB * (loss - is_lost(level_db)) / max(loss, 1 - loss)
        levels_db.append(level_db)
    return float(10 ** (np.mean(levels_db[trials // 5 :]) / 10))
