"""The emulator's process and the `loopback` transmitter, over their sockets."""

import time
from contextlib import closing

from cbs.emulator.realtime import RealTimeEmulator
from cbs.emulator.scenario import EmulatedSu, Scenario
from hw.loopback import LoopbackTransmitter
from hw.transmitter import Channel
from tests.support import free_port, wait_for


def test_an_emulated_su_tells_its_radio_of_each_pause():
    scenario = Scenario(port=free_port(), su=(EmulatedSu(name="su1", on_s=0.05, off_s=1),))
    with (
        RealTimeEmulator(scenario) as emulator,
        closing(LoopbackTransmitter(scenario.port, Channel("su1", 0, 36e3, 20))) as radio,
    ):
        radio.apply(1.0, 30.0)
        assert radio.nothing_to_send is None
        while emulator.channel.has_data[0]:
            emulator.step()
        truth = emulator.truth()
        ends_s = truth["clock_s"] - truth["seconds"] + emulator.channel.su_traffic[0].until_s
        assert truth["power_mw"] == [0]
        wait_for(lambda: radio.nothing_to_send is False, "the end of the pause")
        assert time.monotonic() > ends_s - 0.001
