"""A cell's PUCCH resources as plain values, and what each signal on them means."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

SYMBOLS_PER_SLOT = 14
HarqBits = Literal[0, 1, 2, "auto"]


class Message(NamedTuple):
    """The content of one PUCCH."""

    acks: tuple[bool, ...]
    scheduling_request: bool = False


_ACK, _NACK = True, False

# By format and number of HARQ bits, the meaning of each signal.
#
# On format 0 the key is the cyclic shift m_cs: TS 38.213 Tables 9.2.3-3, 9.2.3-4, 9.2.5-1 and
# 9.2.5-2, and §9.2.4. On format 1 it is the QPSK symbol's two bits (TS 38.211 §5.1), and one bit
# is sent as that bit twice would be.
#
# Where one bit and two give the same signal, "auto" takes the most NACKs and the fewest ACKs that
# either could mean.
MESSAGES: dict[int, dict[HarqBits, dict[int, Message]]] = {
    0: {
        0: {0: Message((), True)},
        1: {
            0: Message((_NACK,)),
            3: Message((_NACK,), True),
            6: Message((_ACK,)),
            9: Message((_ACK,), True),
        },
        2: {
            0: Message((_NACK, _NACK)),
            1: Message((_NACK, _NACK), True),
            3: Message((_NACK, _ACK)),
            4: Message((_NACK, _ACK), True),
            6: Message((_ACK, _ACK)),
            7: Message((_ACK, _ACK), True),
            9: Message((_ACK, _NACK)),
            10: Message((_ACK, _NACK), True),
        },
    },
    1: {
        0: {0b00: Message((), True)},
        1: {0b00: Message((_NACK,)), 0b11: Message((_ACK,))},
        2: {bits: Message((bits >= 2, bits % 2 == 1)) for bits in range(4)},
    },
}
MESSAGES[0]["auto"] = MESSAGES[0][2] | {3: Message((_NACK,)), 6: Message((_ACK,))}
MESSAGES[1]["auto"] = MESSAGES[1][2] | {0b11: Message((_ACK,))}


@dataclass(frozen=True, order=True)
class Place:
    """Where in a slot a PUCCH lies."""

    first_symbol: int
    hops: tuple[tuple[int, ...], ...]
    """For each hop, the resource block of each of its symbols."""

    @property
    def prbs(self) -> tuple[int, ...]:
        return sum(self.hops, ())

    @property
    def symbols(self) -> range:
        return range(self.first_symbol, self.first_symbol + len(self.prbs))

    @property
    def hop_of_symbol(self) -> list[int]:
        return [index for index, hop in enumerate(self.hops) for _ in hop]

    @property
    def covers(self) -> int:
        """How many orthogonal covers format 1 has here: TS 38.211 Table 6.3.2.4.1-1."""
        return len(self.hops[0]) // 2


@dataclass(frozen=True, order=True)
class Resource:
    """One PUCCH resource of one UE."""

    place: Place
    cyclic_shift: int
    cover: int
    receiver: str
    """The UE's name."""


@dataclass(frozen=True)
class Cell:
    """All that a decoder is told. The fields are the keys of the same names."""

    pucch_format: int
    scs_khz: int
    n_prb: int
    group_hopping: bool
    hopping_id: int
    n_harq_bits: HarqBits
    carrier_hz: float | None
    frame_start_sample: int | None
    feedback_delay_slots: int
    max_feedback_delay_slots: int
    false_alarm_rate: float
    resources: tuple[Resource, ...]

    @property
    def slots_per_frame(self) -> int:
        return 10 * self.scs_khz // 15

    @property
    def messages(self) -> dict[int, Message]:
        return MESSAGES[self.pucch_format][self.n_harq_bits]

    @property
    def places(self) -> dict[Place, list[Resource]]:
        """The resources at each place."""
        places: dict[Place, list[Resource]] = {}
        for resource in self.resources:
            places.setdefault(resource.place, []).append(resource)
        return places

    @property
    def prbs(self) -> list[int]:
        """Every resource block in use."""
        return sorted({prb for resource in self.resources for prb in resource.place.prbs})


def symbol_edges(scs_khz: int, fft_size: int) -> NDArray[np.int64]:
    """Return where each symbol of a slot starts, prefix included, and where the slot ends.

    >>> symbol_edges(15, 128)[[0, 1, 2, 14]].tolist()
    [0, 138, 275, 1920]
    """
    lengths = np.full(SYMBOLS_PER_SLOT, 128 + 9)
    # The first symbol of each half millisecond has a longer prefix.
    lengths[:: 7 * scs_khz // 15] += scs_khz // 15
    return np.cumsum([0, *lengths], dtype=np.int64) * (fft_size // 128)
