"""A Wi-Fi link as a model of its exchanges: rate control, retries, lost ACKs and deferral."""

import math
import random
from dataclasses import dataclass
from functools import cache

from cbs.feedback.events import Event
from cbs.links.base import Transmission
from tests.station.adaptive.rate_controls import RATES_BPS, Fixed, loss_chance

PACKET_BYTES = 1400
PREAMBLE_S, REPLY_S, SLOT_S = 20e-6, 80e-6, 9e-6
LONGEST_AGGREGATE_S = 0.004
MOST_QUEUED = 200
TRANSMITTER, RECEIVER = "02:00:00:00:00:01", "02:00:00:00:00:02"


@dataclass(frozen=True)
class Link:
    """Interference is counted in units of the noise at each end."""

    control: type = Fixed
    snr_db: float = 30.0
    aggregates: bool = False
    own_loss: float = 0.0
    offered_hz: float = math.inf
    """Packets a second, at random times; infinite for a transmitter that always has some."""
    spell_s: float = math.inf
    pause_s: float = 0.0
    """With `spell_s`, the mean lengths of the traffic's spells and of the pauses between them."""
    loses_acks_at: float = math.inf
    defers_at: float = math.inf
    deferred_share: float = 1.0
    """The share of the time for which the SUs' signal holds the channel, when it is that loud."""


class AccessPoint:
    def __init__(self, link, seed=0, receiver=RECEIVER):
        self.link, self.receiver = link, receiver
        self.rng, self.traffic = random.Random(seed), random.Random(seed + 1)
        self.control = link.control(self.rng)
        self.delivered = 0
        self._free_s = self._arrival_s = 0.0
        self._spell_ends_s = link.spell_s
        self._queued = self._retries = 0
        self._repeat = False

    def run_until(self, end_s, at_receiver, at_transmitter, latency_s=0.0):
        """Return the events of the exchanges that begin by then, under this interference."""
        link, events = self.link, []
        sinr_db = link.snr_db - 10 * math.log10(1 + at_receiver)
        while self._free_s < end_s:
            if not self._has_packets():
                self._free_s = self._arrival_s
            elif at_transmitter > link.defers_at and self.rng.random() < link.deferred_share:
                self._free_s += 4e-4
            else:
                events += self._exchange(sinr_db, at_transmitter > link.loses_acks_at, latency_s)
        return events

    def _has_packets(self):
        link = self.link
        while self._arrival_s <= self._free_s:
            if self._arrival_s > self._spell_ends_s:
                self._arrival_s += self.traffic.expovariate(1 / link.pause_s)
                self._spell_ends_s = self._arrival_s + self.traffic.expovariate(1 / link.spell_s)
            elif link.offered_hz == math.inf:
                self._queued, self._arrival_s = MOST_QUEUED, self._arrival_s + 0.01
            else:
                self._queued = min(self._queued + 1, MOST_QUEUED)
                self._arrival_s += self.traffic.expovariate(link.offered_hz)
        return self._queued > 0

    def _exchange(self, sinr_db, ack_lost, latency_s):
        link, rng = self.link, self.rng
        rate, trial = self.control.choose(self._free_s, self._retries)
        packet_s, count = 8 * PACKET_BYTES / RATES_BPS[rate], 1
        if link.aggregates and not trial:
            count = min(self._queued, max(1, int(LONGEST_AGGREGATE_S / packet_s)))
        start_s = self._free_s + SLOT_S * rng.randrange(16 << min(self._retries, 6))
        end_s = start_s + PREAMBLE_S + count * packet_s
        self._free_s = end_s + REPLY_S
        chance = 1 - (1 - link.own_loss) * (1 - loss_chance(rate, sinr_db))
        fates = [rng.random() >= chance for _ in range(count)]
        sent = _sent(packet_s + PREAMBLE_S / count, RATES_BPS[rate], self._repeat)
        self.delivered += sum(fates) * (not self._repeat)
        known = 0 if ack_lost else sum(fates)
        self.control.note(end_s, rate, count, known, sinr_db)
        self._repeat |= any(fates)
        self._retries += 1
        if known or self._retries == 7:
            self._queued -= known or count
            self._retries, self._repeat = 0, False
        # A Block Ack's bit is an ACK only once.
        arrived = "unheard" if sent.repeat and link.aggregates else "ack"
        rest = (start_s - latency_s, end_s, True, False, self.receiver, TRANSMITTER, sent)
        events = {True: Event(arrived, *rest), False: Event("nack", *rest)}
        return [events[fate] for fate in fates]


@cache
def _sent(airtime_s, rate_bps, repeat):
    return Transmission(airtime_s, rate_bps, PACKET_BYTES, repeat)
