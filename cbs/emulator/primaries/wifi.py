"""An 802.11a access point that sends short frames to one station at a fixed rate."""

from collections.abc import Mapping

import numpy as np

from cbs.arrays import Samples
from cbs.emulator.primaries.base import Reply
from cbs.links.wifi import mac
from cbs.links.wifi.modulator import legacy_frame
from cbs.links.wifi.receiver import Receiver
from cbs.links.wifi.standard import SAMPLE_RATE_HZ, SIFS_SAMPLES

# Locally administered, so that they are no real device's.
ACCESS_POINT, STATION = "02:00:00:00:00:01", "02:00:00:00:00:02"
_DATA_RATE_MBPS, _ACK_RATE_MBPS = 24, 6
_PAYLOAD_OCTETS = 100
_MOST_ATTEMPTS = 7
"""dot11ShortRetryLimit."""


class WifiPrimary:
    sample_rate_hz = SAMPLE_RATE_HZ
    period_samples = 8000
    bandwidth_hz = 53 * SAMPLE_RATE_HZ / 64
    snr_db = 30.0
    station_hears_data = True
    link_keys: Mapping[str, str | int | float | bool] = {
        "pu_transmitter": ACCESS_POINT,
        "pu_receiver": STATION,
    }
    # Short, as the station listens for a whole window first, at a fraction of real time.
    packets_per_window = 3000

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._receiver = Receiver()
        self._receiver.flush()
        self._ack = legacy_frame(mac.ack(ACCESS_POINT), _ACK_RATE_MBPS)
        self._sequence = int(rng.integers(mac.SEQUENCE_NUMBERS))
        self._payload = b""
        self._attempts = self._length = 0

    def send(self) -> Samples:
        if self._attempts in (0, _MOST_ATTEMPTS):
            self._attempts = 0
            self._sequence = (self._sequence + 1) % mac.SEQUENCE_NUMBERS
            self._payload = self._rng.bytes(_PAYLOAD_OCTETS)
        retry = self._attempts > 0
        self._attempts += 1
        mpdu = mac.data(STATION, ACCESS_POINT, self._sequence, self._payload, retry=retry)
        frame = legacy_frame(mpdu, _DATA_RATE_MBPS, int(self._rng.integers(1, 128)))
        self._length = len(frame)
        return frame

    def skip(self) -> None:
        """Nothing here counts periods."""

    def receive(self, samples: Samples) -> Reply:
        frames = self._receiver.feed(samples) + self._receiver.flush()
        if not any(heard.header.receiver == STATION for heard in frames):
            return Reply(False, None)
        self._attempts = 0
        return Reply(True, self._ack, self._length + SIFS_SAMPLES)
