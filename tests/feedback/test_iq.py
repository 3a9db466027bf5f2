"""Feedback from samples is dated so that its whole packet lies between its two times."""

import numpy as np
import pytest

from cbs.emulator.channel import Channel
from cbs.emulator.emitters import Emitters
from cbs.emulator.lockstep import Lockstep
from cbs.emulator.scenario import Scenario
from cbs.feedback.iq import BlockDecoder
from hw.receiver import Block


def events_with(true_latency_s, stated_latency_s, jitter_s=0.0):
    channel = Channel(Scenario())
    emitters, rate_hz = Emitters(channel), channel.sample_rate_hz
    decoder = BlockDecoder(Lockstep(Scenario()).config.link, rate_hz, stated_latency_s, 0.05)
    events = []
    for block in range(250):
        late_s = true_latency_s + jitter_s * (block % 3) / 2
        start = channel.sample
        samples = emitters.advance(2000)
        events += decoder.decode(Block(samples, start, channel.sample / rate_hz + late_s)).events
    return [event for event in events if event.timed]


@pytest.mark.parametrize("true_latency_s", [0.0, 0.004, 0.01])
def test_a_packet_lies_within_its_times_at_any_latency_up_to_the_stated_one(true_latency_s):
    exact, heard = events_with(0.0, 0.0), events_with(true_latency_s, 0.01)
    assert len(heard) >= 5
    for packet, event in zip(exact[-5:], heard[-5:], strict=True):
        assert event.start_s <= packet.start_s + 1e-9
        assert event.end_s >= packet.end_s - 1e-9
        assert event.end_s - event.start_s == pytest.approx(packet.end_s - packet.start_s + 0.01)


def test_the_hosts_jitter_does_not_reach_the_times_from_which_the_rhythm_is_learned():
    events = events_with(0.0, 0.0, jitter_s=0.02)
    assert np.ptp([event.slack_s for event in events]) > 0.01
    assert np.diff([event.likely_end_s for event in events[-20:]]) == pytest.approx(0.04, abs=0.002)
