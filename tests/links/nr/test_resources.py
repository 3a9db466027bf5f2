"""Sets of resources, and several UEs."""

import re
import tomllib

import numpy as np
import pytest

from cbs.errors import InputError
from cbs.links.nr.modulator import modulate
from tests.links.nr.cells import cell, long_cell
from tests.links.nr.decoding import decode, heard, problems
from tests.links.nr.signals import noise, ofdm, uplink
from tests.support import ROOT

CARRIER = {"n_prb": 8, "hopping_id": 1, "n_harq_bits": 2}
SETS = {
    "format 0, by symbol": (cell, {"n_symbols": 2}, [{"start_symbol": s} for s in (0, 2, 4, 12)]),
    "format 0, by block": (cell, {"n_symbols": 2}, [{"start_prb": prb} for prb in (0, 1, 7)]),
    "format 1, by block and shift": (
        long_cell,
        {},
        [{"start_prb": prb, "initial_cyclic_shift": s} for prb in (0, 7, 1) for s in (0, 6)],
    ),
    "format 1, by shift and cover": (
        long_cell,
        {"start_prb": 7},
        [{"initial_cyclic_shift": 4 * (i % 3), "time_domain_occ": i // 3} for i in range(8)],
    ),
    "format 1, by symbol": (long_cell, {"n_symbols": 7}, [{"start_symbol": s} for s in (0, 7)]),
}
every_set = pytest.mark.parametrize(("make", "keys", "resources"), SETS.values(), ids=SETS)


SEED = 5


@every_set
@pytest.mark.parametrize("live", [False, True])
def test_feedback_is_followed_from_resource_to_resource(make, keys, resources, live, rng):
    link = make(CARRIER, **keys, resources=resources)
    grids, sent = uplink(link, rng, 300 if live else 60, "DUU", first_slot=2)
    records = decode(
        link, ofdm(grids, 15, ppm=10) + noise(rng, round(len(grids) * 1920.0192), 14), live=live
    )
    bits = heard(records)
    assert bits == {slot: each for slot, each in sent.items() if not live or slot >= min(bits)}
    assert len(bits) >= 0.4 * len(sent)
    assert not problems(records)


@every_set
def test_one_decoder_tells_the_ues_apart(make, keys, resources, rng):
    ues = [make(CARRIER, **keys, resources=own) for own in (resources[:1], resources[1:])]
    # The second is weaker, half a microsecond late, and seldom heard.
    (first, first_sent), (second, second_sent) = (
        uplink(ues[0], rng, 60, "DUU"),
        uplink(ues[1], rng, 60, "DDDDDDU"),
    )
    samples = ofdm(first, 15) + 0.6 * ofdm(second, 15, delay=1) + noise(rng, 60 * 1920, 20)
    records = decode(make(CARRIER, **keys).shared_by(ues), samples)
    names = [ue.protected_receiver() for ue in ues]
    assert [heard(records, receiver=name) for name in names] == [first_sent, second_sent]


def test_a_ues_name_follows_its_resources_in_any_order():
    resources = [{"start_prb": 7}, {"start_prb": 1, "time_domain_occ": 2}]
    names = {
        long_cell(CARRIER, resources=r).protected_receiver() for r in (resources, resources[::-1])
    }
    assert names == {"prb1-sym0-cs0-occ2"}
    # What a station learned before there were lists belongs to a receiver with no name.
    assert cell(CARRIER).protected_receiver() == ""


def test_a_resource_takes_what_it_leaves_out_from_the_link():
    link = long_cell(
        CARRIER, start_prb=3, initial_cyclic_shift=4, resources="[{}, {Start_PRB = 5}]"
    )
    assert [(r.place.prbs, r.cyclic_shift) for r in link.cell().resources] == [
        ((3,) * 14, 4),
        ((5,) * 14, 4),
    ]
    assert long_cell(link.model_dump(mode="json")).cell() == link.cell()


@pytest.mark.parametrize(
    ("make", "keys", "message"),
    [
        (cell, {"n_symbols": 14}, "n_symbols is 14; expected 1 to 2 .* nr-pucch1"),
        (cell, {"time_domain_occ": 1}, "use nr-pucch1"),
        (cell, {"n_harq_bits": "any"}, "expected 0, 1, 2 or 'auto'"),
        (cell, {"n_harq_bits": True}, "n_harq_bits is 'True'"),
        (
            cell,
            {"resources": [{}, {"initial_cyclic_shift": 6}]},
            r"resources\[1\] and resources\[2\] give the same",
        ),
        (cell, {"resources": [{}, {"n_symbols": 2}]}, "share a block and a symbol"),
        (
            cell,
            {"resources": [{}, {"start_prb": 8}]},
            r"resources\[2\].start_prb is 8; .* at most 7",
        ),
        (cell, {"resources": [{"start_prd": 1}]}, r"resources\[1\].start_prd .* 'start_prb'"),
        (cell, {"resources": "0,1"}, "expected a list of tables"),
        (cell, {"resources": "[" * 5000}, "expected a list of tables"),
        (cell, {"resources": [{}] * 41}, "at most 40"),
        (long_cell, {"n_symbols": 2}, "expected 4 to 14"),
        (long_cell, {"n_symbols": 8, "time_domain_occ": 4}, "time_domain_occ is 4; .* at most 3"),
        (
            long_cell,
            {"intra_slot_hopping": True, "second_hop_prb": 1, "time_domain_occ": 3},
            "at most 2",
        ),
        (long_cell, {"resources": [{}, {"n_symbols": 7}]}, "overlap with the same cyclic shift"),
        (long_cell, {"carrier_hz": 3489.42}, "expected hertz"),
    ],
)
def test_a_mistake_is_named(make, keys, message):
    with pytest.raises(InputError, match=message):
        make(CARRIER, **keys)


@pytest.mark.parametrize(
    ("make", "second", "message"),
    [
        (cell, [], r"pu\[2\].resources is missing"),
        (cell, [{"initial_cyclic_shift": 2}], r"pu\[1\] and pu\[2\] share a block"),
        (long_cell, [{"start_prb": 3}, {}], r"pu\[1\] and pu\[2\] overlap"),
    ],
)
def test_ues_that_cannot_be_told_apart_are_refused(make, second, message):
    with pytest.raises(InputError, match=message):
        make(CARRIER).shared_by([make(CARRIER, resources=[{}]), make(CARRIER, resources=second)])


def test_the_manuals_settings_for_stock_cells_read_those_cells(rng):
    page = (ROOT / "docs/links.md").read_text().split("### Stock cells")[1].split("\n## ")[0]
    blocks = [
        tomllib.loads(text)["link"] for text in re.findall(r"```toml\n(\[link.*?)```", page, re.S)
    ]
    assert len(blocks) == 3
    for keys in blocks:
        link = {"nr-pucch0": cell, "nr-pucch1": long_cell}[keys.pop("name")](keys)
        grids, sent = uplink(
            link, rng, 150 if link.pucch_format == 0 else 30, "DDDDDDDUUU", nacks=0.1
        )
        size = 128 * -(-12 * link.n_prb // 128)
        samples = np.concatenate(
            [modulate(g, link.scs_khz, size, link.cell().carrier_hz) for g in grids]
        )
        records = decode(link, samples + noise(rng, len(samples), 15), size)
        kinds = [record.kind for record in records if hasattr(record, "kind")]
        assert kinds == ["ack" if all(bits) else "nack" for bits in sent.values()]
