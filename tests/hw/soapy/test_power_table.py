import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hw.errors import SettingError
from hw.soapy.power_table import Point, PowerTable, read_table

TEXT = """\
frequency_hz = 868e6
points = [
  { gain_db = 10, power_dbm = -7.5, read_back_db = 9 },
  { gain_db = 0, power_dbm = -20 },
]
"""
TABLE = PowerTable(
    frequency_hz=868e6,
    points=[Point(gain_db=0, power_dbm=-20), Point(gain_db=10, power_dbm=-7.5, read_back_db=9)],
)
tables = st.builds(
    PowerTable,
    radio=st.none() | st.sampled_from(["driver=a,b=1", '\\ " ü 📻']),
    frequency_hz=st.floats(1e3, 1e12),
    points=st.lists(
        st.builds(Point, gain_db=st.floats(-90, 90), power_dbm=st.floats(-80, 30)),
        min_size=1,
        unique_by=lambda point: point.gain_db,
    ),
)


@given(tables, st.floats(-120, 50), st.floats(0, 40))
def test_a_level_is_the_most_that_the_radio_can_give_within_the_request(table, dbm, range_db):
    level = table.level(10 ** (dbm / 10), range_db)
    reachable = [
        min(p.power_dbm, dbm) for p in table.points if p.power_dbm - range_db <= dbm + 1e-9
    ]
    if level is None:
        assert not reachable
    else:
        assert 10 * math.log10(level.power_mw) == pytest.approx(max(reachable), abs=1e-6)
        assert level.point in table.points
        assert 0 <= level.attenuation_db <= range_db + 1e-6


@given(tables)
def test_a_table_reads_back_as_written(tmp_path_factory, table):
    path = tmp_path_factory.getbasetemp() / "written.toml"
    path.write_text(table.to_toml(), encoding="utf-8")
    assert read_table(path) == table


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_table_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "t").write_bytes(TEXT.upper().replace("\n", "\r\n").encode(encoding))
    assert read_table(tmp_path / "t") == TABLE


def test_numbers_are_written_as_in_the_other_files(tmp_path):
    (tmp_path / "t").write_text(TEXT.replace("868e6", "868M").replace("-7.5", '"-7.5"'))
    assert read_table(tmp_path / "t") == TABLE


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-20", "nan", r"points\[2\].power_dbm is nan; expected a finite"),
        ("-20", "true", r"points\[2\].power_dbm is True"),
        ("-20", "200", "is 200; expected less than or equal to 70"),
        ("= 0,", "= 10,", "gain_db = 10 is listed twice"),
        ("= 0,", "= 0, GAIN_DB = 1,", "given twice"),
        ("power_dbm = -20", "power = -20", "power is not a known key; expected one of gain_db"),
        ("frequency_hz = 868e6", "", "frequency_hz is missing"),
        ("-7.5", "-7,5", "not valid TOML"),
    ],
)
def test_a_bad_table_names_the_place(tmp_path, old, new, message):
    (tmp_path / "t").write_text(TEXT.replace(old, new))
    with pytest.raises(SettingError, match=message):
        read_table(tmp_path / "t")


def test_a_missing_table_names_the_command(tmp_path):
    with pytest.raises(SettingError, match="run cbs calibrate"):
        read_table(tmp_path / "t")


@given(
    st.lists(st.floats(-60, 20), min_size=1, max_size=8),
    st.lists(st.floats(-90, 30), min_size=2, max_size=6),
    st.floats(0, 30),
)
def test_no_gain_and_scale_pass_the_maximum_together_and_no_power_changes_for_it(
    table_dbm, wanted_dbm, digital_range_db
):
    points = [Point(gain_db=gain, power_dbm=dbm) for gain, dbm in enumerate(table_dbm)]
    table, levels = PowerTable(frequency_hz=1e9, points=points), []
    most_mw = 10 ** (max(wanted_dbm) / 10)
    for power_dbm in wanted_dbm:
        if plain := table.level(10 ** (power_dbm / 10), digital_range_db):
            levels.append(table.level(10 ** (power_dbm / 10), digital_range_db, most_mw))
            assert levels[-1].power_mw == pytest.approx(plain.power_mw, rel=1e-6)
    for gain in levels:
        for scale in levels:
            assert gain.point.power_dbm - scale.attenuation_db <= max(wanted_dbm) + 1e-6
