"""The 384 grids made with MATLAB's 5G Toolbox."""

import json

import numpy as np

from cbs.links.base import Frame
from cbs.links.nr.cell import Message
from cbs.links.nr.modulator import modulate, resource_grid
from cbs.links.nr.sequences import hopping, sequence
from tests.links.nr.cells import cell, vectors
from tests.links.nr.decoding import decode, feedback, outcomes, wrong
from tests.links.nr.signals import ofdm
from tests.support import run_cbs


def sent(vector):
    return [("nack", "ack")[bit] for bit in vector["harq_bits"]] * vector["n_slots"]


def message(vector):
    return None if vector["dtx"] else Message(tuple(map(bool, vector["harq_bits"])), vector["sr"])


def test_the_modulator_reproduces_every_grid():
    count = 0
    for vector, keys, grids in vectors():
        ours = [
            resource_grid(cell(keys).cell(), slot, message(vector)) for slot in range(len(grids))
        ]
        assert abs(ours - grids).max() < 1e-4, vector["key"]
        count += 1
    assert count == 384


def test_every_grid_holds_the_shift_that_means_its_bits():
    for vector, keys, grids in vectors():
        ours = cell(keys).cell()
        (resource,) = ours.resources
        for grid, groups, shifts in zip(grids, *hopping(ours, resource.place), strict=False):
            elements = grid.reshape(14, -1, 12)[resource.place.symbols, resource.place.prbs]
            base = sequence(groups, shifts + resource.cyclic_shift)
            fits = abs(np.fft.fft(elements * base.conj())).mean(axis=0) / 12
            found = [ours.messages[m_cs] for m_cs in np.flatnonzero(fits > 0.99)]
            assert found == ([] if vector["dtx"] else [message(vector)]), vector["key"]


def test_our_ofdm_matches_the_sum_in_the_standard():
    rng = np.random.default_rng(0)
    grid = np.exp(2j * np.pi * rng.random((14, 12 * 25)))
    for scs_khz in (15, 30):
        theirs = ofdm(grid[None], scs_khz, 384, delay=-1e-9)
        assert abs(modulate(grid, scs_khz, 384) - theirs).max() < 1e-5


def test_every_vector_decodes_after_ofdm_modulation():
    for index, (vector, keys, grids) in enumerate(vectors()):
        size = (640, 768, 1024, 1536, 2048)[index % 5]
        samples = ofdm(grids, vector["scs_khz"], size, carrier_hz=(0, 3.50001e9)[index // 5 % 2])
        records = decode(cell(keys, frame_start_sample=0), samples, size)
        assert [record.outcome for record in feedback(records)] == sent(vector), vector["key"]
        requests = [r.details["scheduling_request"] for r in records if isinstance(r, Frame)]
        assert requests == ([] if vector["dtx"] else [bool(vector["sr"])] * len(grids))
        if vector["dtx"]:
            settings = cell(keys, frame_start_sample=0, n_harq_bits=2)
            assert outcomes(settings, samples, size) == ["unheard"] * 2 * len(grids)


def test_without_timing_a_short_vector_is_right_or_unheard():
    for vector, keys, grids in list(vectors())[::5]:
        got = outcomes(cell(keys), ofdm(grids, vector["scs_khz"], 640), 640)
        assert wrong(got, sent(vector)) == 0, vector["key"]
        # One symbol with one sequence needs more slots to show its slot number.
        if vector["n_symbols"] == 2 or vector["group_hopping"] == "enable":
            assert got == sent(vector), vector["key"]


def test_the_command_takes_the_keys_of_the_truth_file(tmp_path):
    vector, keys, grids = next(
        v for v in vectors() if v[0]["harq_bits"] == [1, 0] and v[0]["intra_slot_hopping"]
    )
    path = tmp_path / "uplink.cf32"
    ofdm(grids, vector["scs_khz"], 1024).astype(np.complex64).tofile(path)
    sets = [f"--set={key}={value}" for key, value in {**keys, "frame_start_sample": 0}.items()]
    rate_hz = 1024e3 * vector["scs_khz"]
    done = run_cbs("decode", path, "--link=nr-pucch0", "--sample-rate", rate_hz, "--json", *sets)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    assert [line["outcome"] for line in lines if line["record"] == "feedback"] == sent(vector)
