"""What the tests of the `pcap` source share."""

import time

from cbs.feedback.pcap.source import PcapSettings
from cbs.links.wifi.settings import WifiSettings


def opened(**keys):
    """These tests do not measure time, so they allow any lag that a busy machine may have."""
    source = PcapSettings(**keys).source(WifiSettings(), latency_s=0.002, max_lag_s=5.0)
    source.open()
    return source


def read_until(source, done):
    """Return the batches that come until `done(batches)`."""
    batches, deadline_s = [], time.monotonic() + 60
    while not done(batches):
        assert time.monotonic() < deadline_s, source.status()
        if batch := source.read(0.05):
            batches.append(batch)
    return batches


def events(batches):
    return [event for batch in batches for event in batch.events]


def read_events(source, count):
    return events(read_until(source, lambda batches: len(events(batches)) >= count))


def read_fault(source, words):
    read_until(source, lambda _: words in source.status().fault)
    return source.status().fault
