"""A Testbed, with what the fault tests ask of it. Every verdict is read from the emulator."""

import time

import numpy as np

from cbs.emulator.testbed import Testbed
from tests.support import run_cbs, wait_for

LEASE_S = 1.0


class Bed(Testbed):
    __test__ = False

    def truth_after(self, clock_s):
        wait_for(lambda: self.truths and self.truths[-1]["clock_s"] > clock_s, "the emulator")
        return self.truths[-1]

    def on_air(self, names):
        power_mw = self.truths[-1]["power_mw"]
        return all(power_mw[self.names.index(name)] > 0 for name in names)

    def wait_on_air(self, *names, probes=2):
        """Wait until these SUs, or all, transmit, and the station learns from them."""
        self.truth_after(time.monotonic())
        before = wait_for(self.status, "the station").probes
        wait_for(
            lambda: (
                (status := self.status())
                and status.probes > before + probes
                and self.on_air(names or self.names)
            ),
            "the SUs to transmit",
            timeout_s=120,
        )

    def assert_silent_within_a_lease(self, *names):
        """Call this just after a fault has begun. The emulator's samples must show the silence."""
        fault_s = time.monotonic()
        truth = self.truth_after(fault_s + LEASE_S + 0.5)
        for name in names or self.names:
            assert truth["last_on_clock_s"][self.names.index(name)] <= fault_s + LEASE_S, name

    def assert_budget_held(self, excused_s=0.0):
        truth = self.truths[-1]
        assert truth["worst_window_nacks"] <= truth["window_budget"] + 25 * excused_s

    def median_error_db(self):
        pairs = zip(self.status().sus, self.truths[-1]["true_limits_dbm"], strict=True)
        return np.median(
            [
                abs(su.limit_dbm - true)
                for su, true in pairs
                if true < su.max_power_dbm and su.limit_dbm
            ]
        )

    def cbs(self, *words):
        return run_cbs(*words, "--config", self.path("station"))
