"""Any order of faults keeps the safety rules, which the World judges, and the loop recovers.

Set CBS_EXAMPLES for a longer search.
"""

import math
import os
import tempfile
from pathlib import Path

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from cbs.station.mutes import Mutes
from tests.station.world import World

SUS = st.sampled_from(["su0", "su1", "su2"])
HOSTS = st.sampled_from(["station", "su0", "su1", "su2"])
# Around the lengths that matter: a step, a packet, half a lease, a lease.
PAUSES_S = st.sampled_from([0.005, 0.02, 0.045, 0.11, 0.25, 0.5, 1.0])


class Faults(RuleBasedStateMachine):
    world = None

    @initialize(
        seed=st.integers(0, 999),
        without_dead_man=st.sampled_from([(), (), ("su2",)]),
        hold=st.sampled_from([{}, {"deaf_after_s": 0.2}, {"deaf_after_s": 12}, {"idle_hold_s": 5}]),
    )
    def start(self, seed, without_dead_man, hold):
        self.folder = tempfile.TemporaryDirectory()
        timing = {"max_lag_s": 0.02, "hold_off_s": 0.25} | hold
        self.world = World(
            Path(self.folder.name), without_dead_man=without_dead_man, seed=seed, timing=timing
        )
        self.world.radios["su1"].step_db = 2.0
        self.world.run_until(lambda: self.world.station.planner.probes >= 3)

    @rule(
        su=SUS,
        loss=st.sampled_from([0, 0, 0.3, 1]),
        repeats=st.sampled_from([0, 0.5]),
        delay_s=st.sampled_from([0, 0, 0.015, 0.1, 1.0]),
        pause_s=PAUSES_S,
    )
    def network(self, su, loss, repeats, delay_s, pause_s):
        host = self.world.hosts[su]
        host.loss, host.repeats, host.delay_s = loss, repeats, delay_s
        self.world.run(pause_s)

    @rule(pause_s=PAUSES_S)
    def lose_all_replies(self, pause_s):
        self.world.hosts["station"].loss = 1
        self.world.run(pause_s)
        self.world.hosts["station"].loss = 0

    @rule(su=SUS, radio=st.sampled_from(["dies", "lives", "is orphaned"]), pause_s=PAUSES_S)
    def crash_agent(self, su, radio, pause_s):
        self.world.hosts[su].machine = None
        if radio == "dies":
            self.world.radios[su].power_mw = 0.0
        elif radio == "is orphaned":
            self.world.radios[su].lose_handle()
        self.world.run(pause_s)
        self.world.start_agent(su)

    @rule(lost_s=st.sampled_from([0, 0.2, 1.0]), pause_s=PAUSES_S)
    def crash_station(self, lost_s, pause_s):
        self.world.kill_station(lost_s)
        self.world.run(pause_s)
        self.world.start_station()
        self.world.run(pause_s)

    @rule(host=HOSTS, length_s=PAUSES_S, pause_s=PAUSES_S)
    def freeze(self, host, length_s, pause_s):
        self.world.hosts[host].frozen_until_s = self.world.now_s + length_s
        self.world.run(pause_s)

    @rule(su=SUS, step_s=st.sampled_from([-3600, -1, -0.1, 0.1, 1, 3600]), pause_s=PAUSES_S)
    def step_agent_clock(self, su, step_s, pause_s):
        # A clock that steps back while its process is frozen leaves no trace to be seen.
        if self.world.now_s >= self.world.hosts[su].frozen_until_s + 0.01:
            self.world.run(0.005)
            self.world.hosts[su].clock_s += step_s
        self.world.run(pause_s)

    @rule(step_s=st.sampled_from([1, 3600]), pause_s=PAUSES_S)
    def step_station_clock(self, step_s, pause_s):
        self.world.hosts["station"].clock_s += step_s
        self.world.run(pause_s)

    @rule(su=SUS, pause_s=PAUSES_S)
    def underflow(self, su, pause_s):
        self.world.radios[su].underflow()
        self.world.run(pause_s)

    @rule(su=SUS, pause_s=PAUSES_S)
    def radio_fault(self, su, pause_s):
        self.world.radios[su].broken = True
        self.world.run(pause_s)
        self.world.radios[su].broken = False

    @rule(samples=st.booleans(), pause_s=PAUSES_S)
    def go_deaf(self, samples, pause_s):
        self.world.samples, self.world.pu.idle = samples, True
        self.world.run(pause_s)
        self.world.samples, self.world.pu.idle = True, False

    @rule(length_s=st.sampled_from([0.1, 0.5, 3.0]), pause_s=PAUSES_S)
    def pause_the_pu(self, length_s, pause_s):
        self.world.pu.idle = True
        self.world.run(length_s)
        self.world.pu.idle = False
        self.world.run(pause_s)

    @rule(outage_s=st.sampled_from([0, 0.3]), length_s=st.sampled_from([0.25, 1.0, 3.0]))
    def jam_unheard(self, outage_s, length_s):
        pu = self.world.pu
        gains, pu.gains, pu.no_reply_db, pu.outage_s = pu.gains, pu.gains * 1e6, 3, outage_s
        self.world.run(length_s)
        pu.gains, pu.no_reply_db, pu.outage_s = gains, math.inf, 0

    @rule(su=SUS, length_s=PAUSES_S, pause_s=PAUSES_S)
    def idle_an_su(self, su, length_s, pause_s):
        self.world.set_idle(su, True)
        self.world.run(length_s)
        self.world.set_idle(su, False)
        self.world.run(pause_s)

    @rule(gain_db=st.sampled_from([-20, 0, 20, 60]), pause_s=PAUSES_S)
    def move_the_channel(self, gain_db, pause_s):
        self.world.pu.gains = 10 ** ((gain_db - np.array([0, 10, 5])) / 10)
        self.world.run(pause_s)

    @rule(su=st.none() | SUS, pause_s=PAUSES_S)
    def mute(self, su, pause_s):
        self.world.tell(self.world.station.set_mutes, Mutes().adding(su))
        self.world.run(pause_s)
        self.world.tell(self.world.station.set_mutes, Mutes())

    @invariant()
    def often_heal(self):
        """Faults that only pile up would find a station that is silent already."""
        if self.world.rng.random() < 0.5:
            self.heal()

    def heal(self):
        for host in self.world.hosts.values():
            host.loss = host.repeats = host.delay_s = host.frozen_until_s = 0
        self.world.run(0.3)
        self.world.run_until(lambda: self.world.station.fleet.spans.current, seconds=400)

    def teardown(self):
        if self.world:
            self.heal()
            self.world.pu.gains = np.full(3, 1e-4)
            # The manual's promise: any hold-off, a window of packets, and an unsteady SU's rest.
            hold_s = self.world.station.receivers[0].jams.hold_until_s - self.world.clock("station")
            promised_s = max(hold_s, 0) + self.world.bounds.window / 25 + 60
            self.world.run_until(lambda: self.world.on_air_mw().all(), seconds=promised_s)
            self.folder.cleanup()


TestFaults = Faults.TestCase
TestFaults.settings = settings(
    max_examples=int(os.environ.get("CBS_EXAMPLES", 50)),
    stateful_step_count=20,
    report_multiple_bugs=False,
)
