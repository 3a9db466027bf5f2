"""Stand-ins for six real radios, and the configuration that the manual gives for each.

Each is the fake radio with the habits that its driver's source shows. The options are explained in
fake_radio.cpp and its headers.
"""

import math
import re
import tomllib

from tests.hw.soapy.fake import Fake
from tests.support import ROOT


def rtl_sdr(rate_hz):
    # SoapyRTLSDR 0.3.3, Streaming.cpp: a read ends with its buffer, whose tick advances by bytes.
    buffer = {"rx_buffer": 131072, "mtu": 131072, "bufflen": "bytes"}
    return buffer | {"transmitters": 0, "stamps": 3, "rx_status": 0, "max_gain": 49.6}


def hackrf(rate_hz):
    # SoapyHackRF: HackRF_Streaming.cpp has a ring of 15 buffers, kept when the stream stops, and
    # HackRF_Settings.cpp sets the VGA before the amplifier. libhackrf's hackrf.c has 4 transfers,
    # so three are ahead of each one that it fills.
    buffers = dict.fromkeys(["rx_buffer", "tx_buffer", "mtu", "most"], 131072)
    stream = {
        "fills": 1,
        "ring": 15,
        "circles": 1,
        "transit": 3,
        "delay": 16384 / rate_hz,
        "rx_status": 0,
    }
    gain = {"max_gain": 61, "whole_db": 1, "amplifier_db": 14}
    return buffers | stream | gain | {"key": "HackRF", "version": "2022.09.1", "rates": "mhz"}


def b200(rate_hz):
    # UHD's b200_io_impl.cpp picks the clock for the rate. In SoapyUHDDevice.cpp a receiver has no
    # status, and stopping a transmitter does nothing.
    stream = {"rx_buffer": 2040, "mtu": 2040, "fills": 1, "stamps": 1, "rx_status": 0}
    return stream | {"rates": "clock", "max_gain": 89.75, "delay": 0.0005}


def pluto(rate_hz):
    # SoapyPlutoSDR, PlutoSDR_Streaming.cpp: buffers of a power of two near 1/60 s, which a read
    # waits for whatever its timeout. The kernel holds four.
    size = 2 ** math.ceil(math.log2(rate_hz / 60))
    buffers = dict.fromkeys(["rx_buffer", "tx_buffer", "mtu"], size) | {"bufflen": "samples"}
    stream = {"waits": 1, "ring": 4, "pads": 1, "transit": 1}
    return buffers | stream | {"rx_status": 0, "tx_status": 0, "max_gain": 89, "whole_db": 1}


def limesdr(rate_hz):
    # LimeSuite: Streamer.cpp batches packets of 1,020 samples by the rate, fifo.h counts a timeout
    # as an underflow, and SoapyLMS7/Streaming.cpp calibrates at the first activation. How long
    # that takes and what gain it needs are not in the source: these are guesses.
    size = 1020 * 2 ** (math.ceil(math.log2((rate_hz / 1e6 + 5) / 2)) - 1)
    stream = {"fills": 1, "pads": 1, "stamps": 1, "timeouts_underflow": 1, "delay": 0.001}
    gain = {"min_gain": -12, "max_gain": 64, "calibration_s": 1.2, "calibration_gain": 30}
    return dict.fromkeys(["rx_buffer", "tx_buffer", "mtu"], size) | stream | gain


def bladerf(rate_hz):
    # SoapyBladeRF, bladeRF_Streaming.cpp: 32 buffers of 4,096 samples, a call moves one at most, and
    # a read has a least timeout of its own. bladeRF_Settings.cpp cuts gains to whole dB.
    buffers = dict.fromkeys(["rx_buffer", "tx_buffer", "mtu", "most"], 4096)
    stream = {"fills": 1, "waits": 1, "ring": 32, "pads": 1, "stamps": 1, "rx_status": 0}
    return buffers | stream | {"min_gain": -23.75, "max_gain": 66, "whole_db": 1, "delay": 0.001}


HABITS = {
    "RTL-SDR": rtl_sdr,
    "HackRF": hackrf,
    "B200": b200,
    "Pluto": pluto,
    "LimeSDR": limesdr,
    "bladeRF": bladerf,
}
TRANSMITTERS = list(HABITS)[1:]


def stand_in(name, folder, rate_hz, **options):
    return Fake(folder, **HABITS[name](rate_hz) | options)


def documented(name):
    """Return the manual's keys for a radio: its receiver, transmitter, and station's other tables."""
    row = re.search(rf"(?m)^\|{name}\b.*", (ROOT / "docs" / "radios.md").read_text())[0]
    device, receiver, transmitter, station = (
        tomllib.loads("\n".join(re.findall(r"`([^`|]*=[^`]*)`", cell)))
        for cell in row.split("|")[3:7]
    )
    return device | receiver, device | transmitter, station
