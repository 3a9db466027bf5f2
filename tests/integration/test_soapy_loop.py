"""The closed loop through the real SoapySDR library, receiving and transmitting, with faults.

The station and two agents are processes, each with a fake radio. The emulated primary user
demodulates its packets under the samples that the agents wrote, at the gains that they set. The
tests share one run, and each leaves it transmitting.
"""

import signal
import time
from dataclasses import dataclass

import numpy as np
import pytest

from cbs.emulator import testbed
from cbs.emulator.scenario import EmulatedSu, Scenario
from tests.hw.soapy.air import RATE_HZ, Air
from tests.hw.soapy.fake import FREQUENCY_HZ, Fake
from tests.support import run_cbs, wait_for

SCENARIO = Scenario(
    protection=0.7,
    window=60,
    su=[
        EmulatedSu(name="su1", limit_dbm=-6, max_power_dbm=15),
        EmulatedSu(name="su2", limit_dbm=5, max_power_dbm=15),
    ],
)
TUNE_OFFSET_HZ = 60e3
LEASE_S = 1.0
# Roomy, for a busy machine.
TIMING = {"max_lag_s": 0.1, "command_latency_s": 0.15, "settle_s": 0.01, "deaf_after_s": 0.4}


@dataclass
class Loop:
    bed: testbed.Testbed
    air: Air
    receiver: Fake
    sus: list[Fake]

    def check_running(self):
        for name, process in self.bed.processes.items():
            assert process.poll() is None, self.bed.log(name)

    def wait(self, condition, what, timeout_s=60):
        def met():
            self.check_running()
            # Answering takes the station's time, which a busy machine is short of.
            time.sleep(0.08)
            return (status := self.bed.status()) and condition(status) and status

        return wait_for(met, what, timeout_s)

    def wait_for_power(self, sus=slice(None)):
        """Wait until these SUs have been on the air, from now on."""
        since_s, were_on = time.monotonic(), np.zeros(len(self.sus), bool)

        def all_were_on():
            self.check_running()
            for end_s, mw in self.air.powers[-30:]:
                were_on[(mw > 0) & (end_s > since_s)] = True
            return np.all(were_on[sus])

        wait_for(all_were_on, "the SUs to transmit", timeout_s=120)

    def wait_until(self, time_s):
        wait_for(lambda: self.air.powers[-1][0] > time_s, "the air")

    def on_air_since(self, time_s, sus=slice(None)):
        return any(np.any(mw[sus]) for end_s, mw in list(self.air.powers) if end_s > time_s)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loop")
    receiver, *sus = (Fake(folder / name) for name in ("rx", "tx1", "tx2"))
    radio = {"driver": "soapy", "frequency_hz": FREQUENCY_HZ, "sample_rate_hz": RATE_HZ}
    bed = testbed.Testbed(folder, SCENARIO, timing=TIMING, control={"lease_s": LEASE_S})
    bed.tables["station"]["receiver"] = radio | {
        "device": receiver.device,
        "tune_offset_hz": TUNE_OFFSET_HZ,
    }
    for name, fake in zip(bed.names, sus, strict=True):
        keys = {"device": fake.device, "calibration": str(fake.write_table()), "buffer_s": 0.05}
        bed.tables[name]["transmitter"] = radio | keys
    bed.write()
    with Air(SCENARIO, receiver, sus, TUNE_OFFSET_HZ) as air, bed:
        bed.start("station", *bed.names)
        yield Loop(bed, air, receiver, sus)
    assert all(fake.is_silent() for fake in sus)


@pytest.fixture
def loop(running):
    running.wait_for_power()
    yield running
    truth = running.air.channel.truth()
    assert truth["worst_window_nacks"] <= truth["window_budget"]


def test_the_limits_are_learned(loop):
    true_dbm = loop.air.channel.truth()["true_limits_dbm"]

    def learned(status):
        # The prior, 70 dB wide, has a middle too: only a narrow interval counts.
        return all(
            None not in (su.limit_dbm, su.limit_low_dbm, su.limit_high_dbm)
            and su.limit_high_dbm - su.limit_low_dbm < 12
            and abs(su.limit_dbm - limit_dbm) < 3
            for su, limit_dbm in zip(status.sus, true_dbm, strict=True)
        )

    loop.wait(learned, "both limits to be within 3 dB", timeout_s=200)
    assert loop.air.channel.truth()["nacks"] > 0


@pytest.mark.parametrize("call", ["read", "status"])
def test_an_overflow_is_counted_and_the_loop_goes_on(loop, call):
    before = loop.bed.status().radio
    loop.receiver.inject(call, "once -4")
    loop.wait(lambda status: status.radio.overflows > before.overflows, "the count")
    acks = loop.bed.status().feedback.sus_on.packets
    after = loop.wait(lambda status: status.feedback.sus_on.packets > acks + 10, "more feedback")
    assert after.radio.reopens == before.reopens


@pytest.mark.parametrize(
    ("call", "fault"),
    [("read", -1), ("read", "throw"), ("read", "once freeze"), ("unplugged", "")],
    ids=["timeouts", "exceptions", "a read that never returns", "unplugged"],
)
def test_a_deaf_station_silences_the_sus_until_it_hears_again(loop, call, fault):
    loop.receiver.inject(call, fault)
    deaf_s = time.monotonic()
    try:
        loop.wait(lambda status: status.reason == "no_samples", "the station to notice")
        # A station that went on renewing, or that just let the leases end, would fail this.
        loop.wait_until(deaf_s + LEASE_S)
        assert not loop.on_air_since(deaf_s + 0.75 * LEASE_S)
        assert all(fake.is_silent() for fake in loop.sus)
    finally:
        loop.receiver.heal(call)
    loop.wait_for_power()


@pytest.mark.parametrize(
    ("call", "fault"), [("write", "throw"), ("write", "hang"), ("unplugged", "")], ids=str
)
def test_one_su_fails_and_comes_back_while_the_other_goes_on(loop, call, fault):
    loop.sus[0].inject(call, fault)
    try:
        loop.wait(lambda status: status.sus[0].agent in ("fault", "away"), "the station to notice")
        noticed_s = time.monotonic()
        loop.wait_for_power(1)
        assert not loop.on_air_since(noticed_s + 0.1, 0)
    finally:
        loop.sus[0].heal(call)
    loop.wait_for_power()


def test_a_killed_agent_sends_no_more_and_its_gain_is_lowered_afterwards(loop):
    loop.bed.stop("su1", how=signal.SIGKILL)
    killed_s = time.monotonic()
    assert run_cbs("agent", "--config", loop.bed.path("su1"), "--silence").returncode == 0
    assert loop.sus[0].is_silent()
    assert not loop.on_air_since(killed_s + 0.1, 0)
    loop.bed.start("su1")
    loop.wait_for_power()
