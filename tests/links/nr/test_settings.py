import math

import numpy as np
import pytest

from cbs.errors import InputError
from tests.links.nr.cells import CELLS, ONE, cell
from tests.links.nr.decoding import decode


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("scs_khz", "30", 30),
        ("intra_slot_hopping", "True", True),
        ("intra_slot_hopping", "Enabled", True),
        ("intra_slot_hopping", "disabled", False),
        ("intra_slot_hopping", "0", False),
        ("group_hopping", "ENABLE", "enable"),
        ("group_hopping", "enabled", "enable"),
        ("group_hopping", True, "enable"),
        ("group_hopping", "false", "neither"),
        ("group_hopping", "disabled", "disable"),
        ("frame_start_sample", "-12", -12),
    ],
)
def test_values_are_taken_as_people_spell_them(key, text, value):
    assert getattr(cell({key: text}), key) == value


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scs_khz": "60"}, "scs_khz is '60'; expected 15 or 30"),
        ({"start_symbol": 13, "n_symbols": 2}, "start_symbol is 13; .* at most 12"),
        ({"start_prb": 52}, "start_prb is 52; .* at most 51"),
        ({"n_symbols": 2, "intra_slot_hopping": True}, "second_hop_prb is missing"),
        (
            {"n_symbols": 2, "intra_slot_hopping": True, "second_hop_prb": 60},
            "second_hop_prb is 60",
        ),
        ({"max_feedback_delay_slots": 3}, "max_feedback_delay_slots is 3; .* 4"),
        ({"n_harq_bits": 3}, "n_harq_bits is 3"),
        ({"group_hopping": "sometimes"}, "group_hopping is 'sometimes'"),
        ({"false_alarm_rate": 0}, "false_alarm_rate is 0"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        cell(keys)


@pytest.mark.parametrize(
    ("rate_hz", "advice"),
    [(20e6, 19200000), (7.68e6, 9600000), (0, 9600000), (math.nan, 9600000), (1e12, 245760000)],
)
def test_an_unusable_rate_names_one_that_works(rate_hz, advice):
    with pytest.raises(InputError, match=f"such as {advice}$"):
        cell({}).decoder(rate_hz)
    assert cell({}).fft_size(advice * (1 + 1e-6)) == advice / 15e3


def test_a_resource_without_harq_bits_cannot_protect_a_link():
    with pytest.raises(InputError, match="n_harq_bits is 0"):
        cell({"n_harq_bits": 0}).traffic()


@pytest.mark.parametrize("keys", [*CELLS.values(), {"feedback_delay_slots": 100}])
def test_the_default_window_leaves_most_of_the_budget_outside_the_reserve(keys):
    link = cell(keys)
    traffic = link.traffic()
    assert traffic.max_feedback_rate_hz == 1000 * link.n_harq_bits * link.scs_khz / 15
    in_flight = traffic.max_feedback_rate_hz * (traffic.feedback_delay_s + 0.075)
    assert math.ceil(in_flight) + traffic.burst - 1 <= traffic.window / 30


@pytest.mark.parametrize("count", [0, 1, 127, 1800])
def test_less_than_a_slot_gives_nothing(count):
    assert decode(cell(ONE), np.ones(count)) == []
