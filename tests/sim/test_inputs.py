import csv

import numpy as np
import pytest

from cbs.errors import InputError
from cbs.sim.case import Primary, cases
from cbs.sim.experiment import Experiment
from cbs.sim.inputs import read_curve, read_gains
from tests.support import shared


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "in.csv").write_text(text)
        return tmp_path / "in.csv"

    return save


def test_gains_and_limits_say_the_same(saved):
    expected = (("a", "b"), (), (10, -20))
    assert read_gains(saved("name,gain_per_mw\na,0.1\nb,100\n")) == expected
    assert read_gains(saved("\ufeffLab 3\nName;Limit (dBm)\na;10,0\nb;-20\n")) == expected


def test_rows_are_users_in_order_or_a_pool_to_draw_from(saved):
    path, rng = saved("limit_dbm\n3\n1\n2\n"), np.random.default_rng(0)
    (whole,) = cases(Experiment(gains=path))
    assert whole.draw(rng)[1][0].tolist() == [3, 1, 2]
    assert whole.limit_range_dbm == (-9, 13)
    fewer, more = cases(Experiment(gains=path, users=[2, 50]))
    assert all(len(set(fewer.draw(rng)[1][0])) == 2 for _ in range(20))
    assert set(more.draw(rng)[1][0]) == {1, 2, 3}


def test_pairs_of_users_and_receivers_may_come_in_any_order(saved):
    path = saved("Receiver,Name,Limit (dBm)\nx,a,1\ny,b,4\nx,b,2\ny,a,3\n")
    (case,) = cases(Experiment(gains=path))
    assert (case.user_names, case.receiver_names) == (("a", "b"), ("x", "y"))
    assert case.draw(np.random.default_rng(0))[1].tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match=r"receivers is 3, but .* has 2"):
        cases(Experiment(gains=path, receivers=3))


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
        (read_gains, "gain_per_mw\n1\n0\n", "line 3: gain_per_mw is '0'"),
        (read_gains, "limit_dbm\n1000\n", "within ±150 dBm"),
        (read_gains, "gain\n1\n", "limit_dbm or gain_per_mw"),
        (read_gains, "receiver,limit_dbm\nx,1\n", "expected a name column"),
        (read_gains, "name,receiver,limit_dbm\na,x,1\na,x,2\n", "line 3: .* again for 'a'"),
        (read_gains, "su,receiver,limit_dbm\na,x,1\nb,y,2\n", "no row for 'b' at the receiver 'x'"),
        (read_curve, "load_db,loss\n0,5\n1,95\n", "line 2: loss is '5'; expected 0 to 1"),
        (read_curve, "load_db,loss\n0,0\n1,1\n0,0.1\n", "line 4: .* one curve only"),
        (read_curve, "load_db,loss\n0,1\n1,0\n", "does not rise through 0.5"),
        (read_curve, "snr_db,bler\n0,0.4\n1,0\n", "does not fall through 0.5"),
    ],
)
def test_a_refusal_names_the_cause(saved, read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(text))


def test_a_name_is_the_same_in_any_letter_case(tmp_path):
    (path := tmp_path / "gains.csv").write_text(
        "name,receiver,limit_dbm\nRoof,a,1\nlab,A,2\nROOF,b,3\nlab,b,4\n"
    )
    assert read_gains(path) == (("Roof", "lab"), ("a", "b"), (1, 2, 3, 4))
