"""The closed loop with each radio's stand-in, and the keys that the manual gives for it."""

import numpy as np
import pytest

from cbs.config.loading import station_config
from cbs.emulator import testbed
from cbs.emulator.scenario import EmulatedSu, Scenario
from tests.hw.soapy.air import RATE_HZ, Air
from tests.hw.soapy.fake import FREQUENCY_HZ
from tests.hw.soapy.radios import HABITS, TRANSMITTERS, documented, stand_in
from tests.support import wait_for

SOAPY = {"driver": "soapy", "frequency_hz": FREQUENCY_HZ}
SU = {"name": "su1", "max_power_dbm": 5}


@pytest.mark.parametrize("name", TRANSMITTERS)
def test_the_stations_keys_are_accepted_with_the_default_budget(tmp_path, name):
    receiver, _, station = documented(name)
    tables = station | {"receiver": SOAPY | receiver, "link": {"name": "fsk"}, "su": [SU]}
    bounds = station_config(tables, tmp_path / "station.toml").bounds
    assert bounds.reserve < bounds.allowed


@pytest.mark.parametrize("name", HABITS)
def test_the_station_transmits_and_learns(tmp_path, name):
    su_name = name if name in TRANSMITTERS else "B200"
    receiver_keys, (_, transmitter_keys, station) = documented(name)[0], documented(su_name)
    on_air = {"air_rate": RATE_HZ, "air_hz": FREQUENCY_HZ}
    receiver = stand_in(name, tmp_path / "rx", receiver_keys["sample_rate_hz"], **on_air)
    su = stand_in(su_name, tmp_path / "tx", transmitter_keys["sample_rate_hz"], **on_air)
    scenario = Scenario(protection=0.7, window=40, su=[EmulatedSu(**SU, limit_dbm=0)])
    bed = testbed.Testbed(tmp_path, scenario, **station)
    bed.tables["station"]["receiver"] = SOAPY | receiver_keys | {"device": receiver.device}
    own = {"device": su.device, "calibration": str(su.write_table(range(0, 40, 3)))}
    bed.tables["su1"]["transmitter"] = SOAPY | transmitter_keys | own
    bed.write()

    def learns():
        for process in bed.processes:
            assert bed.processes[process].poll() is None, bed.log(process)
        status = bed.status()
        return status and status.state == "transmitting" and status.probes >= 3

    with Air(scenario, receiver, [su]) as air, bed:
        bed.start("station", "su1")
        wait_for(lambda: air.powers and np.any(air.powers[-1][1]), "a signal", timeout_s=90)
        wait_for(learns, "three probes")
    truth = air.channel.truth()
    assert truth["worst_window_nacks"] <= truth["window_budget"]
