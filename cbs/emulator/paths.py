"""How strongly each emulated SU reaches each of the PU's receivers."""

from collections.abc import Sequence

import numpy as np

from cbs.arrays import Matrix, Vector, from_db
from cbs.emulator.bench import scale_for_loss
from cbs.emulator.noise import Noise
from cbs.emulator.primaries.base import Primary
from cbs.emulator.scenario import Scenario

_DRAWN_LIMITS_DBM = (-10.0, 18.0)
_FARTHER_DB = (6.0, 20.0)
_LIMIT_TRIALS = 250
_ORACLE_TRIALS = 600


def draw_limits_dbm(scenario: Scenario, rng: np.random.Generator) -> Matrix:
    """Return the limits, a row for each receiver. The SUs lie near the receivers in turn."""
    users, receivers = len(scenario.su), max(1, len(scenario.pu))
    pairs = zip(scenario.su, rng.uniform(*_DRAWN_LIMITS_DBM, users), strict=True)
    nearest_dbm = [drawn if su.limit_dbm is None else su.limit_dbm for su, drawn in pairs]
    farther_db = rng.uniform(*_FARTHER_DB, (receivers, users))
    farther_db[np.arange(users) % receivers, np.arange(users)] = 0
    limits_dbm = farther_db + nearest_dbm
    for row, pu in enumerate(scenario.pu):
        if pu.limits_dbm:
            limits_dbm[row] = pu.limits_dbm
    return limits_dbm


class Paths:
    """Sets each path so that the SU has its limit, as measured on `twin`, a spare receiver."""

    def __init__(
        self, limits_dbm: Matrix, twin: Primary, noise: Noise, waveforms: Sequence[Noise]
    ) -> None:
        self.waveforms = list(waveforms)
        self._twin, self._noise = twin, noise
        self._half_loss = np.array([self._measure_half_loss(w) for w in waveforms])
        """The interference, over the PU's power, with which each SU alone causes 50% loss."""
        self.coupling_per_mw: Matrix = self._half_loss / from_db(limits_dbm)

    @property
    def gains(self) -> Matrix:
        """The true h, per mW, a row for each receiver."""
        return np.asarray(self.coupling_per_mw / self._half_loss)

    def change_waveform(self, index: int, waveform: Noise) -> None:
        """Give an SU another waveform. Its paths stay, so its limits are measured again."""
        self.waveforms[index] = waveform
        self._half_loss[index] = self._measure_half_loss(waveform)

    def measure_load(self, power_mw: Vector, loss: float) -> float:
        """Return the load h·p at which powers in these proportions cause this loss."""
        loads = self.gains @ power_mw
        interference = power_mw / loads.max() * self.coupling_per_mw[loads.argmax()]
        return scale_for_loss(
            self._twin, self._noise, self.waveforms, interference, loss, _ORACLE_TRIALS
        )

    def _measure_half_loss(self, waveform: Noise) -> float:
        return scale_for_loss(self._twin, self._noise, [waveform], np.ones(1), 0.5, _LIMIT_TRIALS)
