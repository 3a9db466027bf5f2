"""A Wi-Fi access point that sends short frames to one station.

The harm of several SUs adds only roughly. Five that share the band equally can send about 1.5 dB
more than their separate limits suggest, because the code copes better with noise that is spread
out.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from cbs.arrays import Samples
from cbs.emulator.primaries.base import Reply
from cbs.links.wifi import mac
from cbs.links.wifi.modulator import ht_frame, legacy_frame, vht_lookalike
from cbs.links.wifi.receiver import Receiver
from cbs.links.wifi.standard import HT_DATA_START, SAMPLE_RATE_HZ, SIFS_SAMPLES

# Locally administered, so that they are no real device's.
ACCESS_POINT = "02:00:00:00:00:01"
_LEGACY_RATES_MBPS = (6, 9, 12, 18, 24)
"""802.11ac has as many steps: MCS 0 to 4."""
_REPLY_RATE_MBPS = 6
_PAYLOAD_OCTETS = 100
_MOST_ATTEMPTS = 7
"""dot11ShortRetryLimit."""
_LEAST_PATIENCE, _MOST_PATIENCE = 10, 50


class RateControl:
    """AARF, from Lacage, Manshaei and Turletti, "IEEE 802.11 Rate Adaptation: A Practical Approach".

    It steps down after two losses in a row, and tries a step up after a run of deliveries. If that
    try fails it returns at once, and waits for a run twice as long.
    """

    def __init__(self, steps: int) -> None:
        self.step = self._top = steps - 1
        self._patience = _LEAST_PATIENCE
        self._deliveries = self._losses = 0
        self._trying = False

    def note(self, delivered: bool) -> None:
        tried, self._trying = self._trying, False
        self._deliveries = self._deliveries + 1 if delivered else 0
        self._losses = 0 if delivered else self._losses + 1
        if self._deliveries >= self._patience and self.step < self._top:
            self.step, self._deliveries, self._trying = self.step + 1, 0, True
        elif not delivered and (tried or self._losses == 2):
            self._patience = min(2 * self._patience, _MOST_PATIENCE) if tried else _LEAST_PATIENCE
            self.step, self._losses = max(self.step - 1, 0), 0


class WifiPrimary:
    """Sends 802.11a; or with `vht` 802.11ac, whose payloads the station cannot decode."""

    sample_rate_hz = SAMPLE_RATE_HZ
    period_samples = 8000
    bandwidth_hz = 53 * SAMPLE_RATE_HZ / 64
    snr_db = 30.0
    station_hears_data = True
    # Short, as the station listens for a whole window first, at a fraction of real time.
    packets_per_window = 3000

    def __init__(
        self, rng: np.random.Generator, index: int = 0, vht: bool = False, adapts_rate: bool = False
    ) -> None:
        self._rng, self._index, self._vht, self._adapts_rate = rng, index, vht, adapts_rate
        self._station = f"02:00:00:00:00:{index + 2:02x}"
        self.link_keys: Mapping[str, str | int | float | bool] = {
            "pu_transmitter": ACCESS_POINT,
            "pu_receiver": self._station,
        }
        self._receiver = Receiver()
        self._receiver.flush()
        self._rate = RateControl(len(_LEGACY_RATES_MBPS))
        self._ack = legacy_frame(mac.ack(ACCESS_POINT), _REPLY_RATE_MBPS)
        self._sequence = int(rng.integers(mac.SEQUENCE_NUMBERS))
        self._payload = b""
        self._attempts = 0
        self._sent = self._decodable = self._ack

    @classmethod
    def for_receiver(cls, rng: np.random.Generator, index: int, **options: Any) -> Self:
        return cls(rng, index, **options)

    def send(self) -> Samples:
        if self._attempts in (0, _MOST_ATTEMPTS):
            self._attempts = 0
            self._sequence = (self._sequence + 1) % mac.SEQUENCE_NUMBERS
            self._payload = self._rng.bytes(_PAYLOAD_OCTETS)
        retry = self._attempts > 0
        self._attempts += 1
        mpdu = mac.data(self._station, ACCESS_POINT, self._sequence, self._payload, retry=retry)
        step, scrambler_state = self._rate.step, int(self._rng.integers(1, 128))
        if self._vht:
            self._decodable = ht_frame(mpdu, step, scrambler_state=scrambler_state)
            symbols = (len(self._decodable) - HT_DATA_START) // 80
            self._sent = vht_lookalike(symbols, step, self._index + 1, self._rng)
        else:
            self._sent = legacy_frame(mpdu, _LEGACY_RATES_MBPS[step], scrambler_state)
        return self._sent

    def skip(self) -> None:
        """Do nothing, since this link's state does not depend on the time that has passed."""

    def receive(self, samples: Samples) -> Reply:
        if self._vht:
            # We have no 802.11ac receiver. The packet fares as the 802.11n frame of the same MCS,
            # which has the same subcarriers and code, would under the same noise and interference.
            samples = self._decodable + (samples - self._sent)[: len(self._decodable)]
        delivered = any(p.frames for p in self._receiver.feed(samples) + self._receiver.flush())
        if self._adapts_rate:
            self._rate.note(delivered)
        if not delivered:
            return Reply(False, None)
        self._attempts, reply = 0, self._ack
        if self._vht:
            block_ack = mac.block_ack(ACCESS_POINT, self._station, self._sequence, bitmap=1)
            reply = legacy_frame(block_ack, _REPLY_RATE_MBPS)
        return Reply(True, reply, len(self._sent) + SIFS_SAMPLES)
