"""Mapping sample indices to the station's clock.

When a radio loses samples without reporting it, counting samples dates every packet too early. So
only a packet's start is dated by counting. Its end is dated from the arrival of the block that
brought its feedback, which no loss can make too early. The station learns from the packet only if
one set of powers covers all the time between the two.

After a gap, or a lag of over `max_lag_s`, the mapping is found anew while the SUs are silent. That
takes 0.2 s if it is unchanged, and otherwise 40 times `max_lag_s` up to 5 s, because a steady
backlog looks just like lost samples.
"""

import math

ANCHOR_S = 0.2
"""How long samples must arrive at the pace of real time before their times are trusted."""
_LATER_ANCHOR_LAGS = 40
_LONGEST_ANCHOR_S = 5.0
_CATCHING_UP_S = 0.005
_DRIFT = 200e-6
"""The most that a radio's crystal runs slow against this host's."""
_SPAN_S = 0.25
"""Long enough to hold a punctual block on a busy host. Noticing a loss takes up to three."""
_LEAST_LOSS_S = 0.002
_STEADY_S = 0.001
_STEADY_SHARE = 0.1


class SampleClock:
    """Keeps the running minimum of `arrival - index/rate`.

    No sample arrives before it was taken, so that minimum is the latest that sample 0 can have
    been taken. Backlog only raises the difference, which is how it is seen.

    Samples that are lost without a word raise it too, and at first look like backlog. So `time_s`
    keeps to the old minimum until the rise has proved steady, and `latest_s` allows for a loss at
    once. The true time lies between the two, but for the receiver's own latency.
    """

    def __init__(self, sample_rate_hz: float, max_lag_s: float) -> None:
        self.anchored = False
        self.losses = 0
        """How often samples were found missing that no gap had reported."""
        self._rate_hz = sample_rate_hz
        self._max_lag_s = max_lag_s
        self._origin_s = -math.inf
        self._arrival_s = -math.inf
        self._candidate_s = math.inf
        self._steady_origin_s = math.inf
        self._steady_since_s = 0.0
        self._broken = True
        self._latest_origin_s = math.inf
        self._span_end_s = -math.inf
        self._span_origins_s = [-math.inf, -math.inf]
        """The minimum in the last span, and in this one so far."""

    def time_s(self, sample: int) -> float:
        """Return when a sample was taken, or an earlier time if some were lost unnoticed."""
        return self._origin_s + sample / self._rate_hz

    def latest_s(self, sample: int) -> float:
        """Return a time by which a sample had surely been taken, whatever has been lost."""
        return self._latest_origin_s + sample / self._rate_hz

    def on_block(self, end_sample: int, arrival_s: float, gap: bool) -> None:
        """Take the arrival of the samples before `end_sample`."""
        self._latest_origin_s = origin_s = arrival_s - end_sample / self._rate_hz
        lag_s = origin_s - self._origin_s
        if gap or (self.anchored and lag_s > self._max_lag_s):
            self.anchored = False
            self._broken |= gap
            self._candidate_s = self._steady_origin_s = math.inf
            self._span_origins_s = [-math.inf, -math.inf]
        if self.anchored:
            self._origin_s = min(origin_s, self._origin_s + _DRIFT * (arrival_s - self._arrival_s))
            self._follow_loss(origin_s, arrival_s)
        elif not self._broken and lag_s <= self._max_lag_s / 2:
            # Only a stall: the backlog is gone and no sample was lost, so the old anchor holds.
            self.anchored = True
        else:
            self._seek(origin_s, arrival_s)
        self._arrival_s = arrival_s

    def _follow_loss(self, origin_s: float, arrival_s: float) -> None:
        """Move the origin if the most punctual blocks of two spans running were equally late.

        A reader with a backlog either gains on it or falls further behind.
        """
        earlier_s, later_s = self._span_origins_s
        if arrival_s < self._span_end_s:
            self._span_origins_s[1] = min(later_s, origin_s)
            return
        self._span_origins_s, self._span_end_s = [later_s, origin_s], arrival_s + _SPAN_S
        lost_s = min(earlier_s, later_s, origin_s) - self._origin_s
        if lost_s > _LEAST_LOSS_S and abs(later_s - earlier_s) < _STEADY_S + _STEADY_SHARE * lost_s:
            self._origin_s += lost_s
            self.losses += 1

    def _seek(self, origin_s: float, arrival_s: float) -> None:
        self._candidate_s = min(self._candidate_s, origin_s)
        catching_up = origin_s < self._steady_origin_s - _CATCHING_UP_S
        falling_behind = origin_s > self._candidate_s + self._max_lag_s
        if catching_up or falling_behind:
            self._candidate_s = self._steady_origin_s = origin_s
            self._steady_since_s = arrival_s
        elif arrival_s - self._steady_since_s >= self._patience_s():
            self.losses += not self._broken and self._candidate_s > self._origin_s + _LEAST_LOSS_S
            self._origin_s = self._candidate_s
            self.anchored, self._broken = True, False

    def _patience_s(self) -> float:
        if self._candidate_s - self._origin_s <= self._max_lag_s / 2:
            return ANCHOR_S
        # A later origin means either lost samples or a backlog that we are not gaining on. Only
        # time tells them apart: a starved reader does not keep exact pace for long.
        return min(_LONGEST_ANCHOR_S, max(ANCHOR_S, _LATER_ANCHOR_LAGS * self._max_lag_s))
