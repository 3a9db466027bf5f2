import math

import pytest

from cbs.errors import InputError
from cbs.links.wifi.settings import WifiSettings
from cbs.policy.budget import allowed_nacks
from cbs.settings import validate
from tests.links.wifi.air import AP, STATION


@pytest.mark.parametrize(
    "text", ["98:5F:D3:C7:06:27", " 98-5f-d3-c7-06-27 ", "985f.d3c7.0627", "985FD3C70627"]
)
def test_an_address_is_taken_as_any_tool_prints_it(text):
    link = validate(WifiSettings, {"pu_receiver": text, "pu_transmitter": AP})
    assert link.protected_receiver() == "98:5f:d3:c7:06:27"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"pu_receiver": "98:5f:d3:c7:06"}, "pu_receiver is '98:5f:d3:c7:06'; expected six octets"),
        ({"pu_receiver": "192.168.100.200"}, "expected six octets"),
        ({"pu_transmitter": ""}, "expected six octets"),
        ({"pu_receiver": "ff:ff:ff:ff:ff:ff"}, "not a multicast"),
        ({"pu_receiver": AP, "pu_transmitter": AP.upper()}, "are both"),
        ({"ack_timeout_s": 50}, "ack_timeout_s is 50"),
        ({"bandwidth_hz": 80e6}, "listen to the primary 20 MHz"),
    ],
)
def test_bad_keys_are_refused(table, message):
    with pytest.raises(InputError, match=message):
        validate(WifiSettings, table)


@pytest.mark.parametrize("key", ["pu_receiver", "pu_transmitter"])
def test_a_station_must_be_told_both_ends(key):
    table = {"pu_receiver": STATION, "pu_transmitter": AP, key: None}
    with pytest.raises(InputError, match=f"^link.{key} must be set.*--survey"):
        WifiSettings(**table).protected_receiver()


@pytest.mark.parametrize("rate_hz", [10e6, 19.99e6, 1e9, 0, math.nan])
def test_an_unusable_rate_is_refused(rate_hz):
    with pytest.raises(InputError, match="20e6 to 250e6"):
        WifiSettings().decoder(rate_hz)


def test_the_default_window_leaves_two_thirds_of_its_budget_beyond_the_reserve():
    traffic = WifiSettings().traffic()
    in_flight = math.ceil(traffic.max_feedback_rate_hz * (traffic.feedback_delay_s + 0.075))
    assert in_flight + traffic.burst - 1 <= allowed_nacks(0.9, traffic.window) / 3
