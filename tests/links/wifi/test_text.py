"""Numbers are spelled as Python rounds them, and as the other records of `cbs decode` have them."""

from hypothesis import example, given
from hypothesis import strategies as st

from cbs.cli.listing import encode
from cbs.links.wifi.text import Text, scaled

TIES_S = st.integers(0, 10**7).map(lambda ns: (ns + 0.5) / 1e9)


def spelled(digits, places):
    text = Text.allocate()
    text.add_number(b"n", digits, places)
    return f"{{{text.take()}}}"


@given(st.floats(0, 1000) | TIES_S, st.sampled_from([1, 2, 3, 9]))
@example(5e-6, 9)
@example(9.999e-6, 9)
@example(1e-5, 9)
def test_a_rounded_number(value, places):
    assert spelled(scaled(value, places), places) == encode({"n": round(value, places)})


@given(st.integers(-(2**32) * 10**6, 2**32 * 10**6))
def test_an_integer_and_a_time(number):
    assert spelled(number, 0) == encode({"n": number})
    assert spelled(number, 6) == encode({"n": number / 1e6})
