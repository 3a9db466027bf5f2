"""Rate controls of the kinds that real PUs have. A rate is an index into RATES_BPS."""

import math

RATES_BPS = [6e6, 9e6, 12e6, 18e6, 24e6, 36e6, 48e6, 54e6]
NEEDED_DB = [3.5, 5.5, 6.5, 9.0, 12.5, 15.5, 20.3, 21.6]
"""The SINR at which each loses half of its packets."""
TOP = len(RATES_BPS) - 1


class Fixed:
    def __init__(self, rng):
        self.rng, self.rate = rng, TOP

    def choose(self, now_s, retries):
        """Return the rate of the next transmission, and whether it is a short trial of that rate."""
        return self.rate, False

    def note(self, now_s, rate, sent, delivered, sinr_db):
        pass


class Aarf(Fixed):
    """Steps down after two losses, and tries a step up after a run of deliveries."""

    patience, run, losses, trying = 10, 0, 0, False

    def note(self, now_s, rate, sent, delivered, sinr_db):
        tried, self.trying = self.trying, False
        self.run, self.losses = (self.run + 1, 0) if delivered else (0, self.losses + 1)
        if self.run >= self.patience and self.rate < TOP:
            self.rate, self.run, self.trying = self.rate + 1, 0, True
        elif not delivered and (tried or self.losses == 2):
            self.patience = min(2 * self.patience, 60) if tried else 10
            self.rate, self.losses = max(self.rate - 1, 0), 0


class Minstrel(Fixed):
    """Keeps a running mean of each rate's success, and spends a tenth of its packets on trials."""

    def __init__(self, rng):
        super().__init__(rng)
        self.success, self.due_s = [1.0] * len(RATES_BPS), 0.0
        self.counts = [[0, 0] for _ in RATES_BPS]

    def choose(self, now_s, retries):
        if retries >= 2:
            return max(self.rate - retries // 2, 0), False
        if not retries and self.rng.random() < 0.1:
            trial = self.rng.randrange(max(self.rate - 1, 0), TOP + 1)
            return trial, trial != self.rate
        return self.rate, False

    def note(self, now_s, rate, sent, delivered, sinr_db):
        self.counts[rate][0] += sent
        self.counts[rate][1] += delivered
        if now_s >= self.due_s:
            for each, (tries, successes) in enumerate(self.counts):
                if tries:
                    self.success[each] += 0.25 * (successes / tries - self.success[each])
            self.counts, self.due_s = [[0, 0] for _ in RATES_BPS], now_s + 0.1
            self.rate = max(range(TOP + 1), key=lambda r: self.success[r] * RATES_BPS[r] ** 0.8)


class Sluggish(Fixed):
    """Falls at once when a tenth of a second goes badly, and climbs one step in two seconds."""

    sent = delivered = 0
    due_s = changed_s = 0.0

    def note(self, now_s, rate, sent, delivered, sinr_db):
        self.sent, self.delivered = self.sent + sent, self.delivered + delivered
        if now_s < self.due_s:
            return
        if self.delivered < 0.75 * self.sent:
            self.rate, self.changed_s = max(self.rate - 1, 0), now_s
        elif now_s - self.changed_s > 2:
            self.rate, self.changed_s = min(self.rate + 1, TOP), now_s
        self.sent, self.delivered, self.due_s = 0, 0, now_s + 0.1


class Informed(Fixed):
    """Is told the SINR, as by a channel quality report, and so hardly ever loses a packet."""

    def note(self, now_s, rate, sent, delivered, sinr_db):
        self.rate = max((r for r, db in enumerate(NEEDED_DB) if db + 1.2 <= sinr_db), default=0)


def loss_chance(rate, sinr_db):
    return 0.5 * math.erfc((sinr_db - NEEDED_DB[rate]) / (0.45 * math.sqrt(2)))
