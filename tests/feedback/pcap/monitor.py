"""Run inside a network namespace: capture from a virtual monitor-mode interface, and report."""

import fcntl
import json
import os
import struct
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

from cbs.links.wifi import mac
from tests.feedback.pcap.sources import opened, read_events, read_fault, read_until
from tests.links.wifi.air import AP, packet
from tests.links.wifi.captured import radiotap

TUNSETIFF, TUNSETLINK, IFF_TUN, ARPHRD_IEEE80211_RADIOTAP = 0x400454CA, 0x400454CD, 1, 803


def make_interface():
    """Return a file whose writes arrive at mon0 as from the air. Closing it removes mon0."""
    air = open("/dev/net/tun", "r+b", buffering=0)  # noqa: PTH123, SIM115
    fcntl.ioctl(air, TUNSETIFF, struct.pack("16sH22x", b"mon0", IFF_TUN))
    fcntl.ioctl(air, TUNSETLINK, ARPHRD_IEEE80211_RADIOTAP)
    subprocess.run(["ip", "link", "set", "mon0", "up"], check=True)
    return air


def send(air, *mpdus):
    for mpdu in mpdus:
        air.write(b"\0\0\0\4" + radiotap(54) + mpdu)


def exchange(air, source):
    """Send beacons until they are heard; then one packet that is lost once, and one that is not."""

    def heard(batches):
        send(air, mac.data("ff:ff:ff:ff:ff:ff", AP, 0))
        return any(batch.through_s for batch in batches)

    read_until(source, heard)
    before_s, ack = time.monotonic(), mac.ack(AP)
    send(air, packet(1, 1500), packet(1, 1500, retry=True), ack, packet(2, 1500), ack)
    return [
        [e.outcome, e.sent.size_bytes, e.timed and before_s - 0.001 < e.end_s <= time.monotonic()]
        for e in read_events(source, 3)
    ]


def through_libpcap():
    found = {}
    with closing(opened(interface="lo")) as source:
        found["loopback"] = read_fault(source, "holds")
    with closing(opened(interface="mon0")) as source:
        found["missing"] = read_fault(source, "mon0")
        with make_interface() as air:
            found["first"] = exchange(air, source)
            send(air, *[mac.data("ff:ff:ff:ff:ff:ff", AP, 0)] * 30_000)
            batch = source.read(1.0)
            found["flooded"] = [batch.through_s, source.status().overflows]
        read_fault(source, "cannot be captured")
        with make_interface() as air:
            found["again"] = exchange(air, source)
    return found


def through_tcpdump(fifo):
    os.mkfifo(fifo)
    with closing(opened(path=fifo)) as source, make_interface() as air, fifo.open("wb") as pipe:
        words = ["tcpdump", "-i", "mon0", "-U", "--immediate-mode", "-s", "256", "-w", "-"]
        with subprocess.Popen(words, stdout=pipe) as tcpdump:
            try:
                return exchange(air, source)
            finally:
                tcpdump.kill()


if __name__ == "__main__":
    print(json.dumps(through_tcpdump(Path(sys.argv[1])) if sys.argv[1:] else through_libpcap()))
