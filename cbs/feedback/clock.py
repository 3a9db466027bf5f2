"""Mapping sample indices to the station's clock."""

import math

ANCHOR_S = 0.2
"""How long samples must arrive at the pace of real time before their times are trusted."""
_LATER_ANCHOR_LAGS = 40
_LONGEST_ANCHOR_S = 5.0
_CATCHING_UP_S = 0.005
_DRIFT = 200e-6
"""The most that a radio's crystal runs slow against this host's."""


class SampleClock:
    """Keeps the running minimum of `arrival - index/rate`.

    No sample arrives before it was taken, so that minimum is the latest that sample 0 can have
    been taken. Backlog only raises the difference, which is how it is seen.
    """

    def __init__(self, sample_rate_hz: float, max_lag_s: float) -> None:
        self.anchored = False
        self._rate_hz = sample_rate_hz
        self._max_lag_s = max_lag_s
        self._origin_s = -math.inf
        self._arrival_s = -math.inf
        self._candidate_s = math.inf
        self._steady_origin_s = math.inf
        self._steady_since_s = 0.0
        self._broken = True

    def time_s(self, sample: int) -> float:
        """Return when a sample was taken. While not anchored, this is only the earliest time."""
        return self._origin_s + sample / self._rate_hz

    def on_block(self, end_sample: int, arrival_s: float, gap: bool) -> None:
        """Take the arrival of the samples before `end_sample`."""
        origin_s = arrival_s - end_sample / self._rate_hz
        lag_s = origin_s - self._origin_s
        if gap or (self.anchored and lag_s > self._max_lag_s):
            self.anchored = False
            self._broken |= gap
            self._candidate_s = self._steady_origin_s = math.inf
        if self.anchored:
            self._origin_s = min(origin_s, self._origin_s + _DRIFT * (arrival_s - self._arrival_s))
        elif not self._broken and lag_s <= self._max_lag_s / 2:
            # Only a stall: the backlog is gone and no sample was lost, so the old anchor holds.
            self.anchored = True
        else:
            self._seek(origin_s, arrival_s)
        self._arrival_s = arrival_s

    def _seek(self, origin_s: float, arrival_s: float) -> None:
        self._candidate_s = min(self._candidate_s, origin_s)
        catching_up = origin_s < self._steady_origin_s - _CATCHING_UP_S
        falling_behind = origin_s > self._candidate_s + self._max_lag_s
        if catching_up or falling_behind:
            self._candidate_s = self._steady_origin_s = origin_s
            self._steady_since_s = arrival_s
        elif arrival_s - self._steady_since_s >= self._patience_s():
            self._origin_s = self._candidate_s
            self.anchored, self._broken = True, False

    def _patience_s(self) -> float:
        if self._candidate_s - self._origin_s <= self._max_lag_s / 2:
            return ANCHOR_S
        # A later origin means either lost samples or a backlog that we are not gaining on. Only
        # time tells them apart: a starved reader does not keep exact pace for long.
        return min(_LONGEST_ANCHOR_S, max(ANCHOR_S, _LATER_ANCHOR_LAGS * self._max_lag_s))
