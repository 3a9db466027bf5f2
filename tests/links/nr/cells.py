"""The cells that the PUCCH tests listen to."""

import json

import numpy as np
import pytest

from cbs.links.nr.settings import Pucch0Settings, Pucch1Settings
from cbs.settings import validate
from tests.support import shared

ONE = {"n_prb": 8, "start_prb": 1, "hopping_id": 77, "initial_cyclic_shift": 5}
TWO = {**ONE, "n_symbols": 2, "intra_slot_hopping": True, "second_hop_prb": 7}
CELLS = {
    "1 symbol": ONE,
    "1 symbol, 2 bits": {**ONE, "n_harq_bits": 2},
    "1 symbol, group hopping": {**ONE, "group_hopping": "enable", "scs_khz": 30, "start_symbol": 0},
    "2 symbols": {**ONE, "n_symbols": 2, "start_symbol": 6},
    "2 hops, 2 bits": {**TWO, "n_harq_bits": 2, "group_hopping": "enable", "scs_khz": 30},
}
every_cell = pytest.mark.parametrize("keys", CELLS.values(), ids=CELLS)


def vectors():
    """Yield each reference vector's truth, its keys as `--set` gives them, and its grids."""
    truth = json.loads(shared("captures/nr_pucch0/pucch_format0_grids.truth.json").read_text())
    with np.load(shared("captures/nr_pucch0/pucch_format0_grids.npz")) as grids:
        for vector in truth["vectors"]:
            keys = {k: str(v) for k, v in vector.items() if k in Pucch0Settings.model_fields}
            yield vector, keys, grids[vector["key"]]


def cell(keys, **more):
    return validate(Pucch0Settings, {**keys, **more})


def long_cell(keys, **more):
    return validate(Pucch1Settings, {**keys, **more})
