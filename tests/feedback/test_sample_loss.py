"""Samples lost without a word, from the emulated air to feedback on the station's clock."""

import numpy as np
import pytest

from cbs.emulator.channel import Channel
from cbs.emulator.scenario import EmulatedSu, Scenario
from cbs.feedback.iq import BlockDecoder
from cbs.feedback.source import RadioStatus
from cbs.links.fsk.settings import FskSettings
from hw.receiver import Block

BLOCK = 1000
PERIOD_S, DATA_S = 0.04, 0.015
LOSS_S = 0.02


@pytest.mark.parametrize("lost_at_s", [3.005, 3.02, 3.035])
def test_every_packet_lies_within_its_events_times_after_a_loss_of_20_ms(lost_at_s):
    channel = Channel(Scenario(own_loss=0, su=[EmulatedSu(name="su1", limit_dbm=0)]))
    rate_hz, rng = channel.sample_rate_hz, np.random.default_rng(0)
    decoder = BlockDecoder(FskSettings(**channel.primary.link_keys), rate_hz, 0.002, 0.05)
    received, events = 0, []
    while channel.sample < 4.5 * rate_hz:
        if channel.sample == round(lost_at_s * rate_hz):
            channel.advance([None], round(LOSS_S * rate_hz))
        samples = channel.advance([None], BLOCK)
        arrival_s = channel.sample / rate_hz + rng.uniform(0.0005, 0.003)
        events += decoder.decode(Block(samples, received, arrival_s)).events
        received += BLOCK
    after = [event for event in events if event.start_s > lost_at_s]
    assert len(after) > 30
    for event in after:
        # The latest packet that had begun by the event's end is the one that it tells of.
        start_s = event.end_s // PERIOD_S * PERIOD_S
        assert event.timed
        assert event.start_s <= start_s + 1e-4
        assert start_s + DATA_S - 1e-4 <= event.end_s < start_s + DATA_S + 0.005
        assert event.start_s > start_s - 0.003 or start_s < lost_at_s + 1
    decoder.describe(status := RadioStatus())
    assert status.gaps == 1
