"""What the decoder asks of a format: a search for the timing, and a tracker that reads slots."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from cbs.links.nr.cell import Message, Resource
from cbs.links.nr.estimate import Estimate
from cbs.links.nr.narrowband import SLOT_TICKS

# Why PUCCHs that were seen could not be read.
AMBIGUOUS, MISFIT, LONGER = "ambiguous", "misfit", "longer"
OTHER_CODE, MASKED, INVERTED, MORE_BITS = "other_code", "masked", "inverted", "more_bits"
EXPLANATIONS = {
    AMBIGUOUS: "slots whose PUCCHs fit several slot numbers (give the cell another hoppingId, group "
    "hopping or more PUCCH symbols; for a recording, set frame_start_sample)",
    MISFIT: "slots whose PUCCHs do not fit the settings (check the format, hopping_id, n_harq_bits "
    "and the resources)",
    LONGER: "slots whose PUCCHs go on past the resource's symbols (use nr-pucch1 for format 1, or "
    "give the other UEs on this block [[pu]] tables)",
    OTHER_CODE: "slots whose PUCCHs fit no format 1 resource (check the format, carrier_hz, "
    "n_symbols, the hopping, initial_cyclic_shift and time_domain_occ)",
    MASKED: "slots in which a much stronger UE masks the PUCCH (move the antenna towards the "
    "protected UE)",
    INVERTED: "slots of mostly NACKs, which may be ACKs turned by the carrier's phase (set "
    "carrier_hz, to 0 if the signal has no such phase)",
    MORE_BITS: 'slots with more HARQ bits than expected (set n_harq_bits = "auto")',
}

# A search's problem is remembered for so many slots. That is longer than the search pauses, and
# longer than a recording's slots are held before they are reported.
_PROBLEM_SLOTS = 600
_GOLDEN = (math.sqrt(5) - 1) / 2


def scattered(count: float) -> float:
    """Return a number from 0 to 1 that varies with `count` in no repeating pattern."""
    return count * _GOLDEN % 1


class Reading(NamedTuple):
    """One PUCCH."""

    resource: Resource
    message: Message
    snr_db: float
    """For one resource element."""


class Tracker(Protocol):
    """Reads the slot at an estimate, and corrects that estimate by what it finds."""

    problem: str
    """Why the last slot held a PUCCH that could not be read, if it did."""
    lost: bool
    """The timing has been shown to be wrong."""

    @property
    def proven(self) -> bool:
        """Whether enough has been read to rule out a wrong slot number."""

    @property
    def doubted(self) -> bool:
        """Whether what was read since the last proof must be taken back."""

    @property
    def settling(self) -> bool:
        """Whether it sees PUCCHs and will soon read them, so that a search would not help."""

    def read(self) -> list[Reading]:
        """Return the PUCCHs in the slot."""


class Search(ABC):
    """Works through a stream from `position`, a slot's worth of a PUCCH's starts at a time."""

    lookahead_ticks: int
    """How far past `position` a step reads."""

    def __init__(self, position: int) -> None:
        self.position = position
        self._steps = 0
        self._problem, self._problem_until = "", 0

    @property
    def problem(self) -> str:
        """Why the PUCCHs that were lately seen gave no lock, if any were."""
        return self._problem if self._steps < self._problem_until else ""

    def run(self, until: float) -> Estimate | None:
        """Go on, reading no tick from `until` on, and stop at a lock."""
        while self.position + self.lookahead_ticks <= until:
            found = self._step()
            self.position += SLOT_TICKS
            self._steps += 1
            if found:
                return found
        return None

    def finish(self, end: int) -> Estimate | None:
        """Go on to the end of a recording."""
        return self.run(end - 1 + self.lookahead_ticks)

    @abstractmethod
    def _step(self) -> Estimate | None:
        """Examine the PUCCHs that start within a slot from `position`."""

    def _complain(self, problem: str) -> None:
        self._problem, self._problem_until = problem, self._steps + _PROBLEM_SLOTS
