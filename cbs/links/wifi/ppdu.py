"""One transmission and its frames, as a receiver of samples or a packet capture heard them."""

from typing import Annotated

from cbs.links.wifi import phy
from cbs.links.wifi.headers import BLOCK_ACK_KIND, Header
from cbs.links.wifi.mac import DELIMITER_OCTETS, HEAD_OCTETS, MOST_FRAMES
from cbs.links.wifi.phy import Phy
from cbs.structs import Array, Octets, Struct, WritableOctets, compilable

UNKNOWN = -(1 << 31)
"""In place of a size, a label or a level."""


@compilable
def occupied_octets(length: int) -> int:
    """Return the room that a frame takes in an A-MPDU, with its delimiter and its padding."""
    return DELIMITER_OCTETS + length + -length % 4


class Ppdu(Struct):
    """Its times count samples, or a capture's microseconds."""

    start: int
    end: int
    phy: Phy
    airtime_s: float
    """0 if it is not known."""
    octets: int
    """The size of its frames, read or not."""
    frames: int
    """How many passed their FCS. With none, only the preamble was understood."""
    read_octets: int
    """The room that those take in an A-MPDU."""
    aggregated: bool
    may_hold_more: bool
    """A capture does not show the subframes that its card missed, so its sizes are lower bounds."""
    label: int
    """What the preamble says of the link: 802.11ac's partial AID, or 802.11ax's BSS colour."""
    level_db: int
    sampled: bool
    """It was heard in samples, which also give the next two."""
    snr_tenths_db: int
    offset_hz: int
    """Of the carrier."""

    def begin(self, start: int, end: int, sent: Phy, octets: int) -> None:
        """Become a new one, of which no more is known."""
        self.reset()
        self.start, self.end, self.phy, self.octets = start, end, sent, octets
        self.label = self.level_db = UNKNOWN

    def count(self, header: Header) -> None:
        """Note one more frame that was read."""
        self.frames += 1
        self.read_octets += occupied_octets(header.length)

    def start_from_size(self, rate_hz: float) -> None:
        """Work out the airtime and the start, which a capture does not tell."""
        self.airtime_s = phy.airtime_s(self.phy, self.octets)
        self.start = self.end - round(self.airtime_s * rate_hz)


class Mpdu(Struct):
    """A frame that was read. Of its octets, only a Block Ack's are kept."""

    header: Header
    _kept: int
    _octets: Annotated[WritableOctets, HEAD_OCTETS]

    def keep(self, header: Header, head: Octets) -> None:
        self.header = header
        self._kept = len(head) if header.kind == BLOCK_ACK_KIND else 0
        self._octets[: self._kept] = head[: self._kept]

    def head(self) -> Octets:
        return self._octets[: self._kept]


Mpdus = Annotated[Array[Mpdu], MOST_FRAMES]
