"""The keys of one PUCCH resource, and which resources can be told apart."""

from pydantic import Field, field_validator

from cbs.links.nr.cell import MESSAGES, SYMBOLS_PER_SLOT, HarqBits, Place, Resource
from cbs.settings import Settings

_SWITCHES = {"enabled": True, "enable": True, "disabled": False, "disable": False}
# By format: the fewest symbols, and the most.
_LENGTHS = {0: (1, 2), 1: (4, 14)}


class ResourceKeys(Settings):
    """A PUCCH-Resource of TS 38.331."""

    start_symbol: int | None = Field(
        None, ge=0, le=13, description="`startingSymbolIndex`. Default: 14 - `n_symbols`."
    )
    n_symbols: int = Field(1, description="`nrofSymbols`: 1 or 2 on format 0.")
    start_prb: int = Field(
        0,
        ge=0,
        le=274,
        description="`startingPRB`, counted from the carrier's lowest block, so add the start of "
        "the bandwidth part.",
    )
    second_hop_prb: int | None = Field(
        None,
        ge=0,
        le=274,
        description="`secondHopPRB`, counted like `start_prb`. Hopping needs it.",
    )
    intra_slot_hopping: bool = Field(
        False,
        description="`intraSlotFrequencyHopping`: true or false. A single symbol does not hop.",
    )
    initial_cyclic_shift: int = Field(0, ge=0, le=11, description="`initialCyclicShift`.")
    time_domain_occ: int = Field(
        0,
        ge=0,
        le=6,
        description="`timeDomainOCC`, on format 1 only. Less than half of `n_symbols`, or a "
        "quarter with hopping.",
    )

    @field_validator("intra_slot_hopping", mode="before")
    @classmethod
    def _switch(cls, value: object) -> object:
        return _SWITCHES.get(value.strip().lower(), value) if isinstance(value, str) else value

    def resource(self, pucch_format: int, n_prb: int) -> Resource:
        """Return the resource, with no UE set. Raises ValueError, beginning with the key at fault."""
        place, cover = self._place(pucch_format, n_prb), self.time_domain_occ
        if cover and pucch_format == 0:
            raise ValueError(f"time_domain_occ is {cover}, but format 0 has none; use nr-pucch1")
        if cover and cover >= place.covers:
            raise ValueError(
                f"time_domain_occ is {cover}; with n_symbols = {len(place.prbs)} in "
                f"{len(place.hops)} hop(s), expected at most {place.covers - 1}"
            )
        return Resource(place, self.initial_cyclic_shift, cover, receiver="")

    def _place(self, pucch_format: int, n_prb: int) -> Place:
        (least, most), count = _LENGTHS[pucch_format], self.n_symbols
        if not least <= count <= most:
            raise ValueError(
                f"n_symbols is {count}; expected {least} to {most} on format {pucch_format} "
                "(nr-pucch0 reads 1 or 2 symbols, and nr-pucch1 4 to 14)"
            )
        latest = SYMBOLS_PER_SLOT - count
        if (self.start_symbol or 0) > latest:
            raise ValueError(
                f"start_symbol is {self.start_symbol}; with n_symbols = {count}, "
                f"expected at most {latest}"
            )
        hops = [(self.start_prb,) * count]
        # A single symbol has no second hop.
        if self.intra_slot_hopping and count > 1:
            if self.second_hop_prb is None:
                raise ValueError("second_hop_prb is missing; intra_slot_hopping needs it")
            hops = [hops[0][: count // 2], (self.second_hop_prb,) * (count - count // 2)]
        for key, (prb, *_) in zip(("start_prb", "second_hop_prb"), hops, strict=False):
            if prb >= n_prb:
                raise ValueError(
                    f"{key} is {prb}; with n_prb = {n_prb}, expected at most {n_prb - 1}"
                )
        return Place(latest if self.start_symbol is None else self.start_symbol, tuple(hops))


def describe(resource: Resource) -> str:
    """Return a name for a resource. Two resources that can be told apart have different names."""
    place = resource.place
    name = f"prb{place.prbs[0]}-sym{place.first_symbol}-cs{resource.cyclic_shift}"
    return f"{name}-occ{resource.cover}" if resource.cover else name


def conflict(
    first: Resource, second: Resource, pucch_format: int, n_harq_bits: HarqBits | None
) -> str:
    """Return why two resources cannot both be followed, or nothing.

    `n_harq_bits` is None if they belong to different UEs, which must then be told apart too.
    """
    cells = [set(zip(r.place.symbols, r.place.prbs, strict=True)) for r in (first, second)]
    if not cells[0] & cells[1]:
        return ""
    same_shift = first.cyclic_shift == second.cyclic_shift
    if pucch_format == 1:
        if same_shift and (first.place != second.place or first.cover == second.cover):
            return "overlap with the same cyclic shift; expected another shift, cover or block"
        return ""
    if first.place != second.place or n_harq_bits is None:
        return "share a block and a symbol; expected another block or symbol"
    messages, apart = MESSAGES[0][n_harq_bits], first.cyclic_shift - second.cyclic_shift
    for shift, message in messages.items():
        if messages.get((shift + apart) % 12, message).acks != message.acks:
            return (
                "give the same signal for different bits, which only the gNB can tell apart; "
                "expected another block, symbol or cyclic shift"
            )
    return ""
