from types import SimpleNamespace

import pytest

from cbs.agent import reopening
from cbs.agent.reopening import ReopeningTransmitter
from hw.errors import RadioError, SettingError
from hw.transmitter import Capabilities, TransmitterSettings


class Device:
    """Its own settings and radio. `errors` are raised by the next calls, one each."""

    dead_man, capabilities, interruptions = False, Capabilities(dead_man=False), 2
    on_air_mw, silence = 0.0, TransmitterSettings.silence

    def __init__(self, *errors):
        self.errors, self.closed = list(errors), 0

    def open(self, channel):
        self.apply(0.0, 0.0)
        return self

    def apply(self, power_mw, valid_for_s):
        if self.errors:
            raise self.errors.pop(0)
        self.on_air_mw = power_mw
        return power_mw

    def close(self):
        self.closed += 1


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(reopening, "time", clock)
    return clock


def test_a_radio_that_never_opened_is_not_said_to_have_a_dead_man():
    radio = ReopeningTransmitter(Device(RadioError("absent")), None)
    with pytest.raises(RadioError, match="absent"):
        radio.apply(0.0, 0.0)
    assert not radio.capabilities.dead_man


def test_settings_that_never_worked_are_bad_input():
    with pytest.raises(SettingError):
        ReopeningTransmitter(Device(SettingError("no such variable")), None).apply(0.0, 0.0)


@pytest.mark.parametrize("error", [RadioError("gone"), SettingError("gone")])
def test_after_a_fault_only_a_silence_reopens_it(clock, error):
    radio = ReopeningTransmitter(device := Device(), None)
    radio.apply(0.0, 0.0)
    device.errors.append(error)
    for clock.now_s, power_mw in [(0, 1.0), (0.1, 0.0), (9, 1.0)]:
        with pytest.raises(RadioError, match="gone"):
            radio.apply(power_mw, 1.0)
    assert radio.apply(0.0, 0.0) == 0
    assert (radio.apply(1.0, 1.0), radio.interruptions, device.closed) == (1.0, 4, 1)


@pytest.mark.parametrize("text", ["gone", ""])
def test_closing_just_after_a_fault_tries_silence_once_more(clock, text):
    radio = ReopeningTransmitter(device := Device(), None)
    radio.apply(0.0, 0.0)
    radio.apply(50.0, 1.0)
    device.errors.append(RadioError(text))
    with pytest.raises(RadioError):
        radio.apply(0.0, 0.0)
    assert device.on_air_mw == 50.0
    radio.close()
    assert device.on_air_mw == 0


def test_silencing_a_radio_that_stays_on_is_an_error():
    device = Device()
    device.apply = lambda power_mw, valid_for_s: 50.0
    with pytest.raises(RadioError, match=r"kept 50\.0 mW"):
        device.silence(None)


def test_the_idle_file_or_the_driver_says_that_there_is_nothing_to_send(tmp_path):
    assert ReopeningTransmitter(Device(), None).nothing_to_send is None
    file = tmp_path / "radio" / "su1.idle"
    radio = ReopeningTransmitter(device := Device(), None, file)
    radio.apply(0.0, 0.0)
    for change, idle in [(file.parent.mkdir, False), (file.touch, True), (file.unlink, False)]:
        assert radio.nothing_to_send is not idle
        change()
        assert radio.nothing_to_send is idle
    device.nothing_to_send = True
    assert radio.nothing_to_send
    assert ReopeningTransmitter(Device(), None, tmp_path / ("x" * 999)).nothing_to_send
