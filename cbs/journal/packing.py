"""Packing the oldest records that are not packed yet: summarising them, and moving them to tiers."""

import numpy as np

from cbs.journal.blocks import Block
from cbs.journal.schema import LASTING_KINDS, SUMMARY_PERIODS_S
from cbs.journal.store import Store
from cbs.journal.summary.summariser import Summariser
from cbs.journal.summary.totals import by_period
from cbs.station.reasons import REASONS

_TIER_OF = {kind: tier for tier, kinds in LASTING_KINDS.items() for kind in kinds}
_FAULTS = tuple(key for key, reason in REASONS.items() if not reason.routine and key != "backlog")
"""The reasons that are kept with the faults. A backlog can come and go many times a second."""
_SMALL_SHARE = 0.2
"""A block under this share of a step's size takes in the next records: large ones compress better."""


def pack_some(store: Store, step_bytes: int) -> bool:
    """Pack about so many bytes of JSON, and say if more may be left.

    Call this within a transaction. Then no record is ever in a tier, from which it can be dropped,
    without being in the summaries, and none is in them twice.
    """
    blocks, size = [], 0
    for block in store.unpacked():
        blocks.append(block)
        if (size := size + len(block.text)) >= step_bytes:
            break
    if blocks:
        records = Block.joined(blocks)
        was_faulty = _summarise(store, records)
        for tier, block in _by_tier(records, was_faulty).items():
            last = store.last_block(tier)
            small = last and len(last.text) < _SMALL_SHARE * step_bytes
            store.put_block(tier, Block.joined([last, block]) if last and small else block)
        last_id = int(records.ids[-1])
        store.db.execute("DELETE FROM recent WHERE first_id <= ?", [last_id])
        if "records" in store.tables:
            store.db.execute("DELETE FROM records WHERE id <= ?", [last_id])
    return size >= step_bytes


def _summarise(store: Store, records: Block) -> bool:
    """Add records to the stored summaries, and say if the station had a fault before them."""
    context = store.last_context()
    store.db.execute("DELETE FROM contexts WHERE first_id = ?", [context.next_id])
    # One damaged record of long ago must not stop the station.
    summariser = Summariser(context, store.last_checkpoint, strict=False)
    pieces = list(summariser.summarise([records]))
    contexts = {summary.first_id: before for summary, before in pieces}
    for tier, period_s in SUMMARY_PERIODS_S.items():
        last = filter(None, [store.last_summary(tier)])
        for summary in by_period([*last, *(summary for summary, _ in pieces)], period_s):
            store.put_summary(tier, summary)
            # With these, a report can summarise a part of any minute whose records are left.
            if tier == "minutes" and summary.first_id in contexts:
                store.put_context(contexts[summary.first_id])
    store.put_context(summariser.context)
    return context.cause in _FAULTS


def _by_tier(records: Block, faulty: bool) -> dict[str, Block]:
    lasting = records.places_of(_TIER_OF)
    places: dict[str, list[int]] = {tier: [] for tier in LASTING_KINDS}
    for place, (*_, (kind, data)) in zip(lasting, records[lasting].parsed(False), strict=True):
        tier = _TIER_OF[kind]
        if kind == "state":
            was_faulty, faulty = faulty, not isinstance(data, dict) or data.get("reason") in _FAULTS
            tier = "faults" if faulty or was_faulty else "states"
        places[tier].append(place)
    tiers = {tier: records[np.array(own, np.intp)] for tier, own in places.items()}
    tiers["details"] = records[np.delete(np.arange(len(records)), lasting)]
    return {tier: block for tier, block in tiers.items() if block}
