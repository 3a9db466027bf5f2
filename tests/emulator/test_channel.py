"""The emulator is the judge of the other tests, so it is checked on its own."""

import numpy as np
import pytest

from cbs.emulator.channel import Channel
from cbs.emulator.emitters import Emitters
from cbs.emulator.noise import Noise
from cbs.emulator.scenario import EmulatedSu, Scenario
from cbs.emulator.tables import station_tables
from cbs.errors import InputError
from cbs.links import LINKS
from cbs.links.base import Feedback
from cbs.registry import look_up
from cbs.settings import validate

SUS = (EmulatedSu(name="a", limit_dbm=-7), EmulatedSu(name="b", limit_dbm=12))


def play(power_mw, periods=400, **scenario):
    """Return the channel after so many periods under fixed powers, and what the station heard."""
    channel = Channel(Scenario(**{"su": SUS} | scenario))
    emitters = Emitters(channel)
    for index, mw in enumerate(power_mw):
        emitters.set(index, mw, 0.0, 1e6)
    return channel, [emitters.advance(channel.primary.period_samples) for _ in range(periods)]


def loss_at(power_mw, packets=400, **scenario):
    return play(power_mw, packets, **scenario)[0].truth()


def decoded(channel, blocks, **keys):
    settings = look_up(LINKS, channel.scenario.link, "link")(
        **{**channel.primary.link_keys, **keys}
    )
    decoder = settings.decoder(channel.sample_rate_hz, live=True)
    return [record for block in blocks for record in decoder.feed(block)]


def outcomes(records):
    return [record.outcome for record in records if isinstance(record, Feedback)]


@pytest.mark.parametrize("power_mw", [(10**-0.7, 0), (0, 10**1.2), (10**-0.7 / 2, 10**1.2 / 2)])
def test_a_load_of_one_loses_half_the_packets(power_mw):
    assert loss_at(power_mw)["nacks"] == pytest.approx(200, abs=45)


def test_losses_in_silence_do_not_count_against_the_window():
    truth = loss_at((0, 0), own_loss=0.25)
    assert truth["nacks"] == pytest.approx(100, abs=30)
    assert truth["worst_window_nacks"] == 0


def test_a_jammed_receiver_does_not_answer_and_jamming_earns_nothing():
    truth = loss_at((100, 0), packets=150)
    assert (truth["unanswered"], truth["worst_window_nacks"], truth["throughput"]) == (150, 100, 0)


def test_a_power_is_on_the_air_for_just_its_validity():
    channel = Channel(Scenario(su=SUS, station_snr_db=100))
    emitters, quiet = Emitters(channel), Emitters(Channel(channel.scenario))
    emitters.set(0, 1e4, 0.030, 0.9)
    emitters.set(0, 1e4, 0.031, 0.035)
    heard = np.concatenate([emitters.advance(777) - quiet.advance(777) for _ in range(10)])
    assert np.flatnonzero(np.abs(heard) > 1e-4)[[0, -1]].tolist() == [6000, 6999]


def test_a_waveform_has_unit_power_all_inside_its_sub_band():
    samples = Noise(np.random.default_rng(0), 200e3, -14e3, 7e3).at(250_000, 1 << 16)
    power = np.abs(np.fft.fft(samples * np.hanning(len(samples)))) ** 2
    inside = np.abs(np.fft.fftfreq(len(samples), 1 / 200e3) + 14e3) <= 3.52e3
    assert power[inside].sum() / power.sum() > 0.9999
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(1, rel=0.1)


def test_a_receiver_that_is_jammed_hard_sends_no_nack():
    over_by_2_db = (10**-0.5, 0)
    replying, mute = (loss_at(over_by_2_db, 60, no_reply_above_db=db) for db in (3.5, 0.5))
    assert replying["unanswered"] < 10
    assert mute["unanswered"] == mute["nacks"] == mute["worst_window_nacks"] > 50


def test_packets_held_back_in_an_outage_count_against_the_sus():
    channel = Channel(Scenario(su=SUS, outage_s=0.3))
    emitters = Emitters(channel)
    emitters.set(0, 100, 0.0, 0.02)
    heard = [emitters.advance(channel.primary.period_samples) for _ in range(20)]
    # The jammed packet is at 0 s, and those of 0.04 s to 0.28 s are held back.
    counts = {"packets": 20, "acks": 12, "unanswered": 1, "held_back": 7, "worst_window_nacks": 8}
    assert channel.truth().items() >= counts.items()
    assert outcomes(decoded(channel, heard)).count("ack") == 12


def test_a_station_that_cannot_hear_the_data_hears_the_replies():
    records = decoded(*play((0, 0), 10, data_heard=False))
    assert [record.kind for record in records if not isinstance(record, Feedback)] == ["ack"] * 10


@pytest.mark.parametrize(("link", "periods"), [("fsk", 100), ("wifi", 100), ("nr-pucch0", 1500)])
def test_the_station_hears_just_the_packets_of_a_pu_that_skips_periods(link, periods):
    period_s = Scenario(link=link).period_s
    channel, heard = play((0,), periods, su=SUS[:1], link=link, poisson_hz=0.6 / period_s)
    packets, events = channel.truth()["packets"], outcomes(decoded(channel, heard))
    assert packets == pytest.approx(0.6 * periods, abs=3 * periods**0.5)
    assert "nack" not in events
    # The NR decoder takes a while to find the slots.
    assert 0.8 * packets <= events.count("ack") <= packets


def test_the_sus_throughput_counts_while_the_pu_pauses():
    steady, pausing = (loss_at((0.01, 0.1), 100, on_s=0.5, off_s=off_s) for off_s in (0, 2))
    assert pausing["packets"] < 50
    for key in ("throughput", "oracle_throughput"):
        assert pausing[key] == pytest.approx(steady[key])


def test_an_su_with_no_data_sends_nothing_and_the_oracle_gives_its_share_away():
    resting = SUS[0].model_copy(update={"on_s": 0.001, "off_s": 100})
    both, alone = loss_at((100, 1), 100, su=(resting, SUS[1])), loss_at((1,), 100, su=SUS[1:])
    assert both["nacks"] == 1
    for key in ("throughput", "oracle_throughput"):
        assert both[key] == pytest.approx(alone[key], rel=0.03)


def test_each_receiver_has_its_own_limits_counts_and_address():
    receivers = [
        {"name": "near", "limits_dbm": [-7, 30], "share": 3},
        {"name": "far", "limits_dbm": [20, 12]},
    ]
    channel, heard = play((10**-0.7, 0), pu=receivers)
    truth = channel.truth()
    near, far = truth["receivers"]
    assert (near["packets"], far["packets"], truth["packets"]) == (300, 100, 400)
    assert (near["nacks"], far["nacks"]) == (pytest.approx(150, abs=40), 0)
    assert (far["true_limits_dbm"], truth["true_limits_dbm"]) == ([20, 12], [-7, 12])
    assert truth["worst_window_nacks"] == near["worst_window_nacks"]
    for counts, table in zip(
        truth["receivers"], station_tables(channel.scenario)["pu"], strict=True
    ):
        records = decoded(channel, heard, pu_receiver=table["pu_receiver"])
        ours = [r for r in records if getattr(r, "receiver", "") in ("", table["pu_receiver"])]
        assert outcomes(ours).count("ack") == counts["acks"]
        assert outcomes(ours).count("nack") == counts["nacks"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"poisson_hz": 25}, "poisson_hz is 25; expected less than 25"),
        ({"pu": [{"name": "a", "limits_dbm": [0]}]}, "expected one for each of the 5 SUs"),
        ({"pu": [{"name": "a"}, {"name": "A"}]}, "each with its own name"),
        ({"pu": [{"name": f"r{k}"} for k in range(65)]}, "expected 1 to 64"),
        ({"on_s": 0}, "on_s is 0"),
    ],
)
def test_a_scenario_that_cannot_work_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        validate(Scenario, keys)
