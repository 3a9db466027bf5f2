import math
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.errors import InputError
from cbs.registry import look_up
from cbs.settings import validate
from hw import TRANSMITTERS, driven_radio
from hw.driven_radio import DrivenRadio
from hw.errors import RadioError, SettingError
from hw.stdout_radio import StdoutSettings
from hw.transmitter import Capabilities, Channel

CHANNEL = Channel("su1", -20e3, 10e3, 20.0)


def radio(dead_man=True, **keys):
    sent = []
    settings = StdoutSettings(dead_man=dead_man, **keys)
    return DrivenRadio(settings, CHANNEL, lambda *command: sent.append(command)), sent


@pytest.mark.parametrize("driver", ["xmlrpc", "command", "stdout"])
def test_dead_man_has_no_default(driver):
    with pytest.raises(InputError, match="dead_man is missing"):
        validate(look_up(TRANSMITTERS, driver, "driver"), {})


def test_opening_and_closing_silence_and_the_way_there_comes_off_the_validity():
    transmitter, sent = radio(False, min_power_dbm=-10, power_step_db=2)
    assert transmitter.capabilities == Capabilities(False, -10, 20, 2)
    assert transmitter.apply(1.0, 1.0) == transmitter.apply(1.0, 0.1) == 1.0
    transmitter.close()
    assert sent == [(0, 0), (1.0, 0.75), (1.0, 0.05), (0, 0)]


@pytest.mark.parametrize(
    ("asked_dbm", "applied_dbm"),
    [(30, 20), (19.9, 17), (17, 17), (2, 2), (-1, -1), (-1.1, -math.inf)],
)
def test_steps_count_down_from_the_maximum(asked_dbm, applied_dbm):
    transmitter, _ = radio(min_power_dbm=-2, power_step_db=3)
    assert transmitter.apply(10 ** (asked_dbm / 10), 1) == pytest.approx(10 ** (applied_dbm / 10))


@given(st.floats(), st.floats(), st.floats(0, 30), st.none() | st.floats(-200, 20))
def test_neither_power_nor_time_is_ever_more_than_asked(power_mw, valid_for_s, step_db, min_dbm):
    transmitter, sent = radio(min_power_dbm=min_dbm, power_step_db=step_db)
    applied_mw = transmitter.apply(power_mw, valid_for_s)
    assert sent[-1][0] == applied_mw
    assert sent[-1] == (0, 0) or (
        0 < applied_mw <= min(power_mw, 100) and sent[-1][1] <= valid_for_s
    )


def test_a_renewal_that_may_have_come_too_late_is_an_interruption(monkeypatch):
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(driven_radio, "time", clock)
    transmitter, counts = radio()[0], []
    for clock.now_s, power_mw in [(0, 1), (0.7, 1), (1.5, 1), (1.6, 0), (9, 1)]:
        transmitter.apply(power_mw, 1.0)
        counts.append(transmitter.interruptions)
    assert counts == [0, 0, 1, 1, 1]
    clock.now_s = 9.8
    assert transmitter.interruptions == 2


def test_a_radio_with_no_timer_that_cannot_be_silenced_is_reported(caplog):
    def send(*_):
        if not replies.pop():
            raise RadioError("unplugged")

    replies = [False, True]
    DrivenRadio(StdoutSettings(dead_man=False), CHANNEL, send).close()
    assert "MAY STILL TRANSMIT: unplugged" in caplog.text


def test_a_minimum_above_the_maximum_is_refused():
    with pytest.raises(SettingError, match="min_power_dbm is 21"):
        radio(min_power_dbm=21)
