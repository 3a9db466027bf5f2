"""Configuration files for fake radios."""

from tests.hw.soapy.fake import FREQUENCY_HZ


def station_file(path, fake, rate_hz=200e3, receiver="", link="", rest="observe_only = true"):
    path.write_text(f"""\
{rest}
[receiver]
driver = "soapy"
device = "{fake.device}"
frequency_hz = {FREQUENCY_HZ}
sample_rate_hz = {rate_hz}
{receiver}
[link]
name = "fsk"
{link}
[web]
enabled = false
""")
    return path


def agent_file(fake, name="su1", offset_hz=0, max_power_dbm=10, transmitter="", rest=""):
    path = fake.folder / f"{name}.toml"
    path.write_text(f"""\
name = "{name}"
max_power_dbm = {max_power_dbm}
offset_hz = {offset_hz}
bandwidth_hz = 18e3
{rest}
[transmitter]
driver = "soapy"
device = "{fake.device}"
frequency_hz = {FREQUENCY_HZ}
sample_rate_hz = 200e3
calibration = "power.toml"
{transmitter}
""")
    return path
