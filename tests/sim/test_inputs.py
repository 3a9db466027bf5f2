import csv

import numpy as np
import pytest

from cbs.errors import InputError
from cbs.sim.case import Primary, cases
from cbs.sim.experiment import Experiment
from cbs.sim.inputs import read_curve, read_limits_dbm
from tests.support import shared


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "in.csv").write_text(text)
        return tmp_path / "in.csv"

    return save


def test_gains_and_limits_say_the_same(saved):
    assert read_limits_dbm(saved("name,gain_per_mw\na,0.1\nb,100\n")) == (10, -20)
    assert read_limits_dbm(saved("\ufeffLab 3\nName;Limit (dBm)\na;10,0\nb;-20\n")) == (10, -20)


def test_rows_are_users_in_order_or_a_pool_to_draw_from(saved):
    path, rng = saved("limit_dbm\n3\n1\n2\n"), np.random.default_rng(0)
    (whole,) = cases(Experiment(gains=path))
    assert whole.draw_limits_dbm(rng).tolist() == [3, 1, 2]
    assert whole.limit_range_dbm == (-9, 13)
    fewer, more = cases(Experiment(gains=path, users=[2, 50]))
    assert all(len(set(fewer.draw_limits_dbm(rng))) == 2 for _ in range(20))
    assert set(more.draw_limits_dbm(rng)) == {1, 2, 3}


def test_a_curve_against_snr_is_mirrored_and_centred(saved):
    primary = Primary(curve=read_curve(saved("snr_db,per\n8,0.9\n12,0.1\n14,0\n")))
    losses = [primary.loss(load_db) for load_db in (-np.inf, -3, 0, 1, 9)]
    assert losses == pytest.approx([0, 0.05, 0.5, 0.7, 1])
    assert primary.allowed_load_db(0.9) == pytest.approx(-2)


def test_a_measured_wiggle_is_averaged_out(saved):
    assert read_curve(saved("load_db,loss\n0,0\n1,0.3\n2,0.1\n3,1\n"))[1] == (0, 0.2, 0.2, 1)


def test_a_published_wifi_curve_reads_as_a_threshold_a_db_or_so_wide(saved):
    with shared("measurements/ns3_80211_awgn_per.csv").open() as file:
        header, *rows = csv.reader(file)
    one = [header, *(row for row in rows if row[:3] == ["BCC", "32", "0"])]
    primary = Primary(curve=read_curve(saved("\n".join(map(",".join, one)))))
    assert primary.loss(0) == pytest.approx(0.5)
    assert -2 < primary.allowed_load_db(0.9) < -0.5


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_limits_dbm, "gain_per_mw\n1\n0\n", "line 3: gain_per_mw is '0'"),
        (read_limits_dbm, "limit_dbm\n1000\n", "within ±150 dBm"),
        (read_limits_dbm, "gain\n1\n", "limit_dbm or gain_per_mw"),
        (read_curve, "load_db,loss\n0,5\n1,95\n", "line 2: loss is '5'; expected 0 to 1"),
        (read_curve, "load_db,loss\n0,0\n1,1\n0,0.1\n", "line 4: .* one curve only"),
        (read_curve, "load_db,loss\n0,1\n1,0\n", "does not rise through 0.5"),
        (read_curve, "snr_db,bler\n0,0.4\n1,0\n", "does not fall through 0.5"),
    ],
)
def test_a_refusal_names_the_cause(saved, read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(text))
