import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.control.messages import ProtocolError, encode, parse_reply, parse_report
from tests.control.samples import COMMAND, REPORT

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=80),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3)
    ),
    max_leaves=5,
)


def test_whole_numbers_and_unknown_fields_are_taken():
    report = parse_report(json.dumps(REPORT | {"from_a_later_release": 1}).encode())
    assert (report.power_mw, report.radio.max_power_dbm) == (0.0, 20.0)
    assert parse_report(encode(report)) == report


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version is 2"),
        ({"power_mw": -1}, "power_mw is -1"),
        ({"power_mw": float("nan")}, "power_mw is nan"),
        ({"power_mw": "3"}, "power_mw is '3'"),
        ({"lease_s": 1e9}, "lease_s is 1000000000.0"),
        ({"su": "su1\n"}, "su is"),
        ({"type": "shout"}, "'command', 'refusal'"),
    ],
)
def test_a_bad_command_is_refused_by_name(change, message):
    with pytest.raises(ProtocolError, match=message):
        parse_reply(json.dumps(COMMAND | change).encode())


@given(st.binary(max_size=200))
def test_random_bytes_are_refused(raw):
    for parse in (parse_report, parse_reply):
        with pytest.raises(ProtocolError):
            parse(raw)


@given(st.sampled_from(list(COMMAND)), JSON)
def test_no_value_in_any_field_gives_a_command_out_of_range(key, value):
    try:
        command = parse_reply(json.dumps(COMMAND | {key: value}).encode())
    except ProtocolError:
        return
    assert 0 <= command.power_mw < float("inf")
    assert 0 < command.lease_s <= 30
