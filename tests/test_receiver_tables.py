"""The `[[pu]]` tables of a station's file."""

from pathlib import Path

import pytest

from cbs.config.loading import station_config
from cbs.errors import InputError

AP, LAPTOP, PHONE = (f"02:00:00:00:00:0{k}" for k in (1, 2, 3))
TWO = [{"name": "laptop", "pu_receiver": LAPTOP}, {"name": "phone", "pu_receiver": PHONE}]


def configured(pu, **changes):
    tables = {
        "receiver": {"driver": "loopback", "sample_rate_hz": 20e6},
        "link": {"name": "wifi", "pu_transmitter": AP},
        "su": [{"name": "su1", "max_power_dbm": 20}],
        "pu": pu,
    }
    return station_config(tables | changes, Path("station.toml"))


def test_each_table_overrides_the_link_and_the_protection_in_any_letter_case():
    uplink = {"NAME": "Uplink", "Pu_Receiver": AP, "pu_transmitter": "02-00-00-00-00-02"}
    bounds = configured([TWO[0] | {"protection": 0.95}, uplink]).bounds
    assert [(pu.name, pu.address, pu.transmitter, pu.allowed) for pu in bounds.pu] == [
        ("laptop", LAPTOP, AP, 1500),
        ("uplink", AP, LAPTOP, 3000),
    ]
    assert (bounds.protection, bounds.allowed) == (0.95, 1500)
    assert [pu.may_be("", AP) for pu in bounds.pu] == [True, False]


@pytest.mark.parametrize(
    ("pu", "changes", "message"),
    [
        ([{"pu_receiver": LAPTOP}], {}, r"pu\[1\].name is missing"),
        ([{"name": "a"}], {}, r"pu\[1\]: .*pu_receiver must be set"),
        (
            [TWO[0], {"name": "b", "pu_receiver": "x"}],
            {},
            r"pu\[2\].pu_receiver is 'x'; expected six",
        ),
        ([TWO[0] | {"pu_reciever": PHONE}], {}, "did you mean 'pu_receiver'"),
        ([TWO[0] | {"offset_hz": 1e6}], {}, r"offset_hz cannot differ.*set it in \[link\]"),
        ([TWO[0] | {"protection": 90}], {}, r"pu\[1\].protection is 90"),
        ([TWO[0] | {"protection": 0.999}], {}, "the smallest window that works"),
        ([TWO[0], TWO[1] | {"name": "LAPTOP"}], {}, "two .* are named 'laptop'"),
        ([TWO[0], TWO[0] | {"name": "b"}], {}, f"'laptop' and 'b' are both for {LAPTOP}"),
        (TWO, {"learner": {"method": "ep"}}, "'ep', which protects one receiver only"),
        (
            [{"name": "a"}, {"name": "b"}],
            {"link": {"name": "fsk"}},
            "generic profile has no addresses",
        ),
        (TWO * 33, {}, "66 .* tables; expected at most 64"),
    ],
)
def test_a_bad_table_is_refused_with_its_place_and_a_remedy(pu, changes, message):
    with pytest.raises(InputError, match=message):
        configured(pu, **changes)
