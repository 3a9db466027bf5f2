"""One transmission, as a receiver of samples or a packet capture heard it."""

from dataclasses import dataclass

from cbs.links.base import Frame
from cbs.links.wifi.mac import Header
from cbs.links.wifi.phy import Phy

DELIMITER_OCTETS = 4


def occupied_octets(length: int) -> int:
    """Return the room that a frame takes in an A-MPDU, with its delimiter and its padding."""
    return DELIMITER_OCTETS + length + -length % 4


@dataclass(slots=True)
class Ppdu:
    """Its times count samples, or a capture's microseconds. None is for what is not known."""

    start: int
    end: int
    phy: Phy
    frames: list[Header]
    """Those that passed their FCS. With none, only the preamble was understood."""
    airtime_s: float | None = None
    octets: int | None = None
    """The size of its frames, read or not."""
    aggregated: bool = False
    may_hold_more: bool = False
    """A capture does not show the subframes that its card missed, so its sizes are lower bounds."""
    label: int | None = None
    """What the preamble says of the link: 802.11ac's partial AID, or 802.11ax's BSS colour."""
    level_db: int | None = None
    snr_db: float | None = None
    offset_hz: int | None = None
    """Of the carrier."""

    def records(self) -> list[Frame]:
        """Return its frames as they are listed. Those of an A-MPDU share its start and its end."""
        records, sent = [], self.phy.details
        details: dict[str, str | int | float | bool | None]
        for header in self.frames:
            if header.sequence >= 0:
                details = {
                    "transmitter": header.transmitter,
                    "receiver": header.receiver,
                    "sequence": header.sequence,
                    "retry": header.retry,
                }
                if header.tid >= 0:
                    details["tid"] = header.tid
            else:
                details = {"transmitter": header.transmitter} if header.transmitter else {}
                if header.receiver:
                    details["receiver"] = header.receiver
                if header.bitmaps:
                    tid, details["sequence"], received, bits = header.bitmaps[0]
                    details["bitmap"] = received.to_bytes(bits // 8, "little").hex()
                    details["tid"] = tid
            details |= sent
            if "mcs" in sent:
                details["ampdu"] = self.aggregated
            details["length"] = header.length
            if self.snr_db is not None:
                details["snr_db"] = self.snr_db
            elif self.level_db is not None:
                details["signal_dbm"] = self.level_db
            records.append(Frame(self.start, self.end, header.kind, details))
        return records
