"""A stand-in for a Red Pitaya's server, and a run of our drivers against it.

Run it only in a network namespace that has nothing but loopback: the driver's default address is
on the LAN. Usage: python -m tests.hw.soapy.red_pitaya FOLDER; it prints one JSON object.
"""

import json
import socket
import socketserver
import struct
import sys
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from cbs.links.base import Frame
from cbs.links.fsk.settings import FskSettings
from cbs.links.stream import Stream
from hw.buffered import BufferedReceiver, Patience
from hw.errors import SettingError
from hw.soapy.receiver import SoapyReceiverSettings
from hw.soapy.transmitter import SoapyTransmitterSettings
from hw.transmitter import Channel
from tests.support import wait_for

RATE_HZ = 1.25e6
DEVICE = "driver=redpitaya,addr=127.0.0.1,port=1001"
RX_CONTROL, RX_DATA, TX_CONTROL, TX_DATA = range(4)
CHUNK = 2500


class Server(socketserver.ThreadingTCPServer):
    """Plays the next of `recordings` to each data connection, in real time, and then dies."""

    daemon_threads = True

    def __init__(self, recordings):
        super().__init__(("127.0.0.1", 1001), Connection)
        self.recordings = list(recordings)
        self.received = {role: bytearray() for role in (RX_CONTROL, TX_CONTROL, TX_DATA)}

    def words(self, role):
        return np.frombuffer(bytes(self.received[role]), "<u4").tolist()


class Connection(socketserver.BaseRequestHandler):
    def handle(self):
        (role,) = struct.unpack("<I", self.request.recv(4, socket.MSG_WAITALL))
        with suppress(OSError):
            if role != RX_DATA:
                while data := self.request.recv(1 << 16):
                    self.server.received[role] += data
            elif self.server.recordings:
                samples, start_s = self.server.recordings.pop(0), time.monotonic()
                for at in range(0, len(samples), CHUNK):
                    time.sleep(max(start_s + at / RATE_HZ - time.monotonic(), 0))
                    self.request.sendall(samples[at : at + CHUNK].tobytes())


def receiver_settings(**keys):
    keys = {"frequency_hz": 27e6, "sample_rate_hz": RATE_HZ, **keys}
    return SoapyReceiverSettings(device=DEVICE, **keys)


def refusal(**keys):
    try:
        receiver_settings(**keys).open().close()
    except SettingError as error:
        return str(error)
    return ""


def receive(profiles, lengths):
    """Return each recording's frames, as [start from its first sample, kind]."""
    streams = [Stream(FskSettings(profile=profile), RATE_HZ, False) for profile in profiles]
    patience = Patience(backlog_s=60, stall_s=0.5, first_retry_s=0.01)
    found = []
    with closing(BufferedReceiver(receiver_settings(tune_offset_hz=3e5), patience)) as receiver:
        block = receiver.read(30)
        for stream, length in zip(streams, lengths, strict=True):
            first, records = block.start_sample, []
            while True:
                records += stream.feed(block.samples, block.start_sample, block.gap)
                last = stream is streams[-1] and block.start_sample - first > length - 20_000
                if last or (block := receiver.read(30)).gap:
                    break
            frames = [record for record in records + stream.flush() if isinstance(record, Frame)]
            found.append([[frame.start_sample - first, frame.kind] for frame in frames])
        return found, receiver.health.reopens


def transmit(folder, server):
    (table := folder / "power.toml").write_text(
        "frequency_hz = 27e6\npoints = [{gain_db = 0, power_dbm = 0}]"
    )
    settings = SoapyTransmitterSettings(
        device=DEVICE, frequency_hz=27e6, sample_rate_hz=1e5, calibration=table
    )
    with closing(settings.open(Channel("su1", 1e4, 5e4, 0))) as transmitter:
        applied_mw = transmitter.apply(0.1, 30)
        wait_for(lambda: len(server.received[TX_DATA]) > 8 * 20_000, "samples")
    sent = np.frombuffer(bytes(server.received[TX_DATA][: 8 * 20_000]), np.complex64)
    return applied_mw, float(np.mean(np.abs(sent) ** 2))


def main(folder):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "not in a namespace of its own"
    paths = sorted(folder.glob("*.npy"))
    recordings = [np.load(path) for path in paths]
    server = Server(recordings)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    refusals = [refusal(sample_rate_hz=2e6), refusal(frequency_hz=868e6)]
    frames, reopens = receive([path.stem for path in paths], map(len, recordings))
    applied_mw, sent_power = transmit(folder, server)
    result = {
        "refusals": refusals,
        "frames": dict(zip((path.stem for path in paths), frames, strict=True)),
        "reopens": reopens,
        "rx_words": server.words(RX_CONTROL),
        "tx_words": server.words(TX_CONTROL),
        "applied_mw": applied_mw,
        "sent_power": sent_power,
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
