"""Decoding a recording of PUCCHs, and comparing the result with what was sent."""

import numpy as np

from cbs.links.base import Feedback
from cbs.links.nr.format0.layout import layouts_of
from cbs.links.nr.matcher import Matcher
from cbs.links.nr.narrowband import Narrowband


def decode(settings, samples, fft_size=128, **options):
    decoder = settings.decoder(fft_size * settings.scs_khz * 1e3, **options)
    return decoder.feed(samples.astype(np.complex64)) + decoder.flush()


def feedback(records):
    return [record for record in records if isinstance(record, Feedback)]


def outcomes(*arguments, **options):
    return [record.outcome for record in feedback(decode(*arguments, **options))]


def wrong(got, expected):
    """Count the outcomes that were heard, but are not what was sent."""
    return sum(g not in ("unheard", e) for g, e in zip(got, expected, strict=True))


def problems(records):
    return {record.details["problem"] for record in feedback(records) if record.blind}


def heard(records, lead=0, receiver=None):
    """Return the bits that were heard by slot, at 1,920 samples each."""
    bits = {}
    for record in feedback(records):
        if record.outcome != "unheard" and receiver in (None, record.receiver):
            slot = (record.start_sample - lead + 60) // 1920
            bits[slot] = (*bits.get(slot, ()), record.outcome == "ack")
    return bits


def misread(bits, sent):
    return [slot for slot in bits if bits[slot] != sent.get(slot)]


def first_slot_scores(settings, samples, count):
    """Score a format 0 resource's sequences of slot 0, at so many starts a body apart."""
    ours = settings.cell()
    stream, (layout,) = Narrowband(ours, 128, 0), layouts_of(ours)
    stream.extend(samples)
    starts = 64.0 * np.arange(count)
    return Matcher.at(stream, layout.place).scores(8.0, starts, np.zeros(1), layout.by_slot[0])
