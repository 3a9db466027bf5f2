"""Acquisitions on random cells, TDD patterns and NACK rates, for a test and a benchmark."""

from typing import NamedTuple

import numpy as np

from cbs.links.nr.modulator import modulate
from tests.links.nr.cells import cell, long_cell
from tests.links.nr.decoding import decode, heard, misread, problems
from tests.links.nr.signals import noise, shifted, uplink

# FDD; OpenAirInterface's and srsRAN's defaults; and others of 5, 10 and 20 slots.
PATTERNS = [
    "U",
    "DDDDDDDUUU",
    "DDDDDDDDUU",
    "DDDDU",
    "DDDUU",
    "DDDDDDDDDU",
    "DDDDUDDDUU",
    "DDDDDDDDUUDDDDDDDDDD",
]
SLOTS = 200


class Acquisition(NamedTuple):
    heard: int
    wrong: int
    """PUCCHs whose bits were misread."""
    false_alarms: int
    """Empty slots that passed for a PUCCH, as one in 100,000 may."""
    explained: bool


def random_cell(pucch_format, rng):
    keys = {
        "n_prb": 8,
        "scs_khz": int(rng.choice([15, 30])),
        "hopping_id": int(rng.integers(1024)),
        "group_hopping": str(rng.choice(["neither", "enable"], p=[0.8, 0.2])),
        "start_prb": int(rng.integers(8)),
        "second_hop_prb": int(rng.integers(8)),
        "intra_slot_hopping": bool(rng.integers(2)),
        "initial_cyclic_shift": int(rng.integers(12)),
        "n_harq_bits": int(rng.integers(1, 3)),
    }
    # One symbol shows its slot number least well, so most format 0 cells have just one.
    count = int(rng.integers(4, 15) if pucch_format else rng.choice([1, 1, 2]))
    keys |= {"n_symbols": count, "start_symbol": int(rng.integers(15 - count))}
    if pucch_format == 0:
        return cell(keys)
    cover = int(rng.integers(count // (4 if keys["intra_slot_hopping"] else 2)))
    return long_cell(keys, time_domain_occ=cover, carrier_hz=5e3 * rng.integers(140_000, 900_000))


def acquire(seed):
    """Decode one random recording or live stream, from any start and with a carrier offset."""
    rng = np.random.default_rng(seed)
    link = random_cell(seed % 2, rng)
    requests = 0 if seed % 2 else rng.choice([0, 0.1])
    pattern, nacks = rng.choice(PATTERNS), rng.choice([0, 0.1, 0.5, 0.9, 1])
    grids, sent = uplink(link, rng, SLOTS, pattern, int(rng.integers(20)), nacks, requests)
    lead, carrier_hz = int(rng.integers(1920)), link.cell().carrier_hz
    slots = [modulate(grid, link.scs_khz, 128, carrier_hz) for grid in grids]
    samples = shifted(np.concatenate([np.zeros(lead), *slots]), rng.uniform(-0.9, 0.9))
    snr_db = rng.uniform(-3 if seed % 2 else 6, 30)
    records = decode(link, samples + noise(rng, len(samples), snr_db), live=bool(rng.integers(2)))
    bits = heard(records, lead)
    alarms = len(bits.keys() - sent.keys())
    return Acquisition(
        len(bits), len(misread(bits, sent)) - alarms, alarms, bool(problems(records))
    )
