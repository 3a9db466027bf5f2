"""Packet captures, written here from the formats' own documents."""

import json
import random
import struct
from unittest import mock

from cbs.links.wifi import mac
from cbs.links.wifi.packets import LATEST_US, TAKE_PACKETS, PacketDecoder
from cbs.links.wifi.report import JSON_LINES
from cbs.links.wifi.settings import WifiSettings
from tests.links.wifi.air import AP, OTHER, STATION, block_ack, control, packet

EPOCH_US = 1_700_000_000 * 10**6
FCS_KEPT, BAD_FCS = 0x10, 0x40


def radiotap(rate=None, flags=FCS_KEPT, mcs=None, ampdu=None, vht=None, he=None, **more):
    """`more` takes any other field as `bit_N=(alignment, octets)`."""
    fields = {
        1: (1, bytes([flags])),
        2: rate and (1, bytes([round(2 * rate)])),
        19: mcs and (1, bytes(mcs)),
        20: ampdu and (4, struct.pack("<I4x", ampdu)),
        21: vht and (2, bytes(vht).ljust(12, b"\0")),
        23: he and (2, struct.pack("<6H", *he)),
        **{int(name.removeprefix("bit_")): field for name, field in more.items()},
    }
    present, body = 0, b""
    for bit, field in sorted(fields.items()):
        if field:
            present, body = present | 1 << bit, body + bytes(-len(body) % field[0]) + field[1]
    return struct.pack("<xxHI", 8 + len(body), present) + body


def ht(mcs=7, **options):
    return radiotap(mcs=(0x07, 0, mcs), **options)


def pcap_header(link_type=127, order="<", nanoseconds=False):
    magic = 0xA1B23C4D if nanoseconds else 0xA1B2C3D4
    return struct.pack(f"{order}IHHiIII", magic, 2, 4, 0, 0, 65535, link_type)


def pcap_records(packets, order="<", nanoseconds=False, snap=65535):
    """Each packet is a time in microseconds and its octets."""
    return b"".join(
        struct.pack(
            f"{order}4I",
            time_us // 10**6,
            time_us % 10**6 * (1000 if nanoseconds else 1),
            len(octets[:snap]),
            len(octets),
        )
        + octets[:snap]
        for time_us, octets in packets
    )


def pcap(packets, link_type=127, snap=65535, **options):
    return pcap_header(link_type, **options) + pcap_records(packets, snap=snap, **options)


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    size = struct.pack(f"{order}I", len(body) + 12)
    return struct.pack(f"{order}I", kind) + size + body + size


def pcapng(packets, link_types=(127,), order="<", resolution=6, offset_s=0, snap=None):
    """The packets are on the last interface. Without `snap`, other blocks lie between them."""
    per_second = 2 ** (resolution & 127) if resolution & 128 else 10**resolution
    saved = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1), order)
    options = struct.pack(
        f"{order}HH5s3xHHB3xHHq4x", 2, 5, b"wlan0", 9, 1, resolution, 14, 8, offset_s
    )
    for link_type in link_types:
        saved += block(1, struct.pack(f"{order}HxxI", link_type, 0) + options, order)
    blocks = [saved]
    for time_us, octets in packets:
        ticks = -(-(time_us - offset_s * 10**6) * per_second // 10**6)
        head = len(link_types) - 1, *divmod(ticks, 2**32), len(octets[:snap]), len(octets)
        blocks.append(block(6, struct.pack(f"{order}5I", *head) + octets[:snap], order))
        blocks += [] if snap else [block(5, bytes(12), order)]
    return b"".join(blocks)


def exchanges(count, start_us=EPOCH_US, first=0):
    """Packets of 100 octets at 24 Mbit/s, each with its ACK, stamped exactly at their ends."""
    for n in range(count):
        yield start_us + 200 * n, radiotap(24) + packet(first + n)
        yield start_us + 200 * n + 44, radiotap(24) + mac.ack(AP)


def aggregates(count, start_us=EPOCH_US, size=16):
    """A-MPDUs of packets of 1500 octets, each with its Block Ack."""
    template = packet(0, 1500)
    for n in range(count):
        first, time_us = n * size % 4096, start_us + 4000 * n
        for sequence in range(first, first + size):
            mpdu = template[:22] + struct.pack("<H", sequence << 4) + template[24:]
            yield time_us, ht(ampdu=n + 1) + mpdu
        yield time_us + 48, radiotap(24) + block_ack(first, "1" * size)


def troubled(count, seed=0):
    """Exchanges of every sort with two stations, of which a card misses or damages some packets."""
    rng, time_us, first = random.Random(seed), EPOCH_US, 4000
    for number in range(1, count + 1):
        station, size = rng.choice([STATION, OTHER]), rng.choice([1, 1, 3, 20])
        formats = [
            {"rate": rng.choice([1, 5.5, 54])},
            {"mcs": (7, rng.randrange(8), rng.randrange(33))},
            {"vht": (0x44, 0, 4, 4, rng.randrange(10) << 4 | 2)},
            {"he": (0x4020, 2, rng.randrange(12) << 8, 0, 2, 1)},
        ]
        how = rng.choice(formats) | {"ampdu": rng.choice([0, number]), "bit_5": (1, b"\xc4")}
        rts, cts = radiotap(6) + control(11, station, AP), radiotap(6) + control(12, AP)
        sent = rng.choice([[], [], [rts, cts], [rts, rts, cts]])
        for sequence in range(first, first + size):
            mpdu = mac.data(station, AP, sequence, bytes(1400), retry=rng.random() < 0.2)
            sent.append(radiotap(flags=rng.choice([FCS_KEPT] * 3 + [BAD_FCS]), **how) + mpdu)
        bits = f"{rng.getrandbits(size) | rng.getrandbits(size):b}"
        reply = block_ack(first % 4096, bits, station, rng.choice([64, 256]))
        sent.append(radiotap(24) + (reply if size > 1 else mac.ack(AP)))
        first, time_us = first + rng.randrange(size + 1), time_us + rng.choice([500, 30_000])
        yield from ((time_us + n, each) for n, each in enumerate(sent) if rng.random() > 0.15)


def lines_both_ways(packets):
    """Return the JSON lines of some packets, once interpreted and compiled code agree on them."""
    TAKE_PACKETS.compile()
    assert TAKE_PACKETS.run is not TAKE_PACKETS.function
    printed = []
    for run in TAKE_PACKETS.run, TAKE_PACKETS.function:
        decoder = PacketDecoder(WifiSettings().scope(live=True), JSON_LINES)
        with mock.patch.object(TAKE_PACKETS, "run", run):
            text = "".join(report.take_lines() for report in decoder.feed(packets, LATEST_US))
        printed.append((text + decoder.flush().take_lines(), decoder.report.not_understood()))
    assert printed[0] == printed[1]
    return [json.loads(line) for line in printed[0][0].splitlines()]
