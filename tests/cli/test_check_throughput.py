"""What `cbs check` says of `protects = "throughput"`."""

from cbs.cli.main import main

STATION = """
receiver = {{ driver = "loopback", sample_rate_hz = 20e6 }}
link = {{ name = "{}" {} }}
budget = {{ protects = "{}" }}
su = [{{ name = "su1", max_power_dbm = 10 }}]
"""
ADDRESSES = ', pu_transmitter = "02:00:00:00:00:01", pu_receiver = "02:00:00:00:00:02"'


def check(folder, capsys, *values):
    (folder / "station.toml").write_text(STATION.format(*values))
    return main(["check", str(folder / "station.toml")]), "".join(capsys.readouterr())


def test_the_budget_is_given_in_seconds(tmp_path, capsys):
    code, text = check(tmp_path, capsys, "wifi", ADDRESSES, "Throughput")
    # The reserve is 84.1 ms of delays and 63 more packets of one reply, and a quarter of the budget.
    assert code == 0
    assert "0.362 s of throughput in 3.62 s of traffic, 0.0905 s of it in reserve" in text


def test_a_link_that_shows_no_rate_is_refused_by_name(tmp_path, capsys):
    code, text = check(tmp_path, capsys, "fsk", "", "throughput")
    assert code == 2
    assert "the fsk link shows neither the airtime nor the rate" in text
