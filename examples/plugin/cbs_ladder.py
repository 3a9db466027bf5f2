"""A method for cbs: each user's limit goes up and down by steps that shrink at each NACK."""

import numpy as np

from cbs.plugins import Method, allocate


class Ladder(Method):
    FIRST_STEP_DB, LEAST_STEP_DB, LOAD = 4.0, 0.5, 0.5

    def start(self):
        self.limits_dbm = np.full(self.setup.users, self.setup.limit_range_dbm[0])
        self.steps_db = np.full(self.setup.users, self.FIRST_STEP_DB)

    def propose(self, radios):
        limits_mw = 10 ** (self.limits_dbm / 10)
        user = self.rng.integers(self.setup.users)
        # Try one user alone at its limit: always at first, and rarely once its steps are small.
        chance = max(0.08, (self.steps_db[user] / self.FIRST_STEP_DB) ** 2)
        if limits_mw[user] < radios.cap_mw[user] and self.rng.random() < chance:
            return limits_mw * (np.arange(self.setup.users) == user)
        return allocate(1 / limits_mw, radios, load=self.LOAD)

    def learn(self, power_mw, ack):
        loads = power_mw / 10 ** (self.limits_dbm / 10)
        # The loss is taken to rise from 10% to 90% over about 3 dB around the limit.
        surprise = ack - 1 / (1 + loads.sum() ** 7)
        blame = 2 * abs(surprise) * loads / loads.sum()
        self.limits_dbm += np.sign(surprise) * blame * self.steps_db
        steps_db = self.steps_db * (1.25 if ack else 0.5) ** blame
        self.steps_db = steps_db.clip(self.LEAST_STEP_DB, self.FIRST_STEP_DB)
