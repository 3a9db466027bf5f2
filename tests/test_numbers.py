"""Numbers with prefixes, on their own, in settings and in TOML."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.errors import InputError
from cbs.files import read_toml
from cbs.settings import Settings, validate
from hw.numbers import prefixed, short


class Table(Settings):
    frequency_hz: float | None = None
    bit_rate: float = 1.0
    window: int = 1
    lease_s: float = 1.0
    max_mb: int = 1
    sync_word: str = ""


@given(st.integers(-(10**10) + 1, 10**10 - 1))
def test_a_whole_number_of_hertz_comes_back_exactly(hertz):
    assert prefixed(short(hertz)) == hertz


@given(st.text("0123456789.,eE+-kKmMGHzs/ \u212a\u017f", max_size=12) | st.text())
def test_any_text_is_a_finite_number_or_none(text):
    assert abs(prefixed(text) or 0) < 1e130


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("frequency_hz", "868.3M", 868_300_000),
        ("frequency_hz", "2.412 GHz", 2_412_000_000),
        ("frequency_hz", "433.92mhz", 433_920_000),
        ("frequency_hz", "\N{MINUS SIGN}12.5K", -12_500),
        ("bit_rate", "38.4 kbit/s", 38_400),
        ("window", "30k", 30_000),
        ("sync_word", "1E10", "1E10"),
    ],
)
def test_rates_frequencies_and_counts_take_prefixes(key, text, value):
    assert getattr(validate(Table, {key: text}), key) == value


@pytest.mark.parametrize(
    ("key", "text"),
    [("lease_s", "50m"), ("max_mb", "2G"), ("frequency_hz", "868,3M"), ("window", "1.2345k")],
)
def test_a_prefix_that_could_mislead_is_refused(key, text):
    with pytest.raises(InputError, match=key):
        validate(Table, {key: text})


def test_toml_takes_such_numbers_without_quotes_and_leaves_text_alone(tmp_path):
    (path := tmp_path / "a.toml").write_text(
        'a_hz = 868.3M # it\'s "here"\nb = {c_hz=-25 kHz, d = 1e6}\nargs = "rate=2M, bw=1M"\nn = 0x1bd'
    )
    assert read_toml(path) == {
        "a_hz": "868.3M",
        "b": {"c_hz": "-25 kHz", "d": 1e6},
        "args": "rate=2M, bw=1M",
        "n": 0x1BD,
    }


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "x = {{{} = 1}}"])
@pytest.mark.parametrize("part", ["a", ' "a.\\"" ', "'a'"])
def test_a_key_of_endless_parts_is_refused(tmp_path, form, part):
    (path := tmp_path / "a.toml").write_text("# first\n" + form.format(".".join([part] * 20_000)))
    with pytest.raises(InputError, match="line 2: has a key of over 16 dotted parts"):
        read_toml(path)
