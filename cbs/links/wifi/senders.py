"""Whose is a transmission of which only the preamble was understood?

It may be any link's, unless it plainly differs from that link's latest answered transmission: by
the label in its preamble, its carrier offset or its level. Doubt counts against the protected links.
"""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass

from cbs.links.wifi.flows import MOST_IN_FLIGHT, Link
from cbs.links.wifi.ppdu import Ppdu

_MOST_LINKS = 256
_LEVEL_MARGIN_DB = 15
"""Wide, since beamforming, fading and the power of each rate all move a sender's level."""
_OFFSET_MARGIN_HZ = 10e3
"""A crystal drifts far less between two frames. Two devices may differ by 200 kHz."""
_OFFSET_ERROR_HZ = 25e3
"""Four standard deviations of an offset measured on two training symbols, at an SNR of 0 dB."""
_FULL_OCTETS = 1200
"""Packets of this size are as large as their network allows."""
_SIZE_TOLERANCE = 0.03
_STEADY_FOR, _TROUBLED_FOR = 32, 8
"""For how many transmissions two sizes that agreed are trusted, and a loss is recent."""


@dataclass(slots=True)
class Habits:
    """What a link's answered transmissions have been like."""

    latest: Ppdu
    packets: int = 1
    """In the latest."""
    packet_octets: float | None = None
    _latest_octets: float = 0.0
    _since_agreed: int = _STEADY_FOR
    _since_loss: int = _TROUBLED_FOR

    def note(self, ppdu: Ppdu, packets: int, lossy: bool, sized: bool) -> None:
        """Take the next. `sized` says that its size and this count tell the size of a packet."""
        self.latest, self.packets = ppdu, packets
        self._since_loss = 0 if lossy else self._since_loss + 1
        if sized and ppdu.octets:
            # Losses that the count leaves out make packets seem larger, but seldom twice alike.
            octets = ppdu.octets / packets
            agree = abs(octets - self._latest_octets) <= _SIZE_TOLERANCE * octets
            self._latest_octets, self._since_agreed = octets, 0 if agree else self._since_agreed + 1
            if agree or self._since_agreed >= _STEADY_FOR:
                self.packet_octets = octets

    def packets_in(self, ppdu: Ppdu) -> int:
        """Return how many packets a transmission of this size is likely to hold."""
        if ppdu.octets is None or self.packet_octets is None:
            return self.packets
        return min(max(1, round(ppdu.octets / self.packet_octets)), MOST_IN_FLIGHT)

    def size_shows_losses(self, troubled: bool) -> bool:
        """Return whether room for more packets than a bitmap shows means that the last were lost.

        It could mean larger packets instead, so this holds only on a link that is losing packets,
        now or lately, and that steadily sends full ones.
        """
        full = self._since_agreed < _STEADY_FOR and (self.packet_octets or 0) >= _FULL_OCTETS
        return full and (troubled or self._since_loss < _TROUBLED_FOR)


class Senders:
    """`protected` holds the links whose two ends are known. Habits last for `memory` samples."""

    def __init__(self, protected: Sequence[Link], memory: int) -> None:
        self._protected = protected
        self._memory = memory
        self._habits: OrderedDict[Link, Habits] = OrderedDict()

    def answered(
        self, link: Link, ppdu: Ppdu, packets: int, lossy: bool = False, sized: bool = True
    ) -> None:
        """Note a transmission that got its reply. The arguments are as for `Habits.note`."""
        habits = self._habits.get(link)
        if habits is None:
            habits = self._habits[link] = Habits(ppdu)
            if len(self._habits) > _MOST_LINKS:
                self._habits.popitem(last=False)
        self._habits.move_to_end(link)
        habits.note(ppdu, packets, lossy, sized)

    def habits(self, link: Link) -> Habits | None:
        """Return those of the latest link that fits what is known of this one's addresses."""
        fitting = (habits for known, habits in reversed(self._habits.items()) if fits(link, known))
        return self._habits.get(link) or next(fitting, None)

    def charged(self, ppdu: Ppdu) -> Link | None:
        """Return the link to charge with an unanswered transmission; None if it is a stranger's."""
        possible = self._possible(ppdu, "")
        suspects = [link for link in possible if link in self._protected] or possible
        if not suspects:
            return None if self._protected else Link()
        transmitters, receivers = ({*ends} for ends in zip(*suspects, strict=True))
        return Link(*(ends.pop() if len(ends) == 1 else "" for ends in (transmitters, receivers)))

    def credited(self, ppdu: Ppdu, transmitter: str) -> tuple[Link, bool] | None:
        """Return the link of a transmission that got an ACK, which names only its transmitter.

        Also returns whether it could be several links'. None stands for a stranger's.
        """
        named = [link for link in self._possible(ppdu, transmitter) if link.receiver]
        if len(named) == 1:
            return named[0], False
        if not named and any(link.transmitter == transmitter for link in self._protected):
            return None
        return Link(transmitter), len(named) > 1

    def _possible(self, ppdu: Ppdu, transmitter: str) -> list[Link]:
        """Return the links that can have sent it. A reply may have named its transmitter."""
        since = ppdu.start - self._memory
        recent = {link: h.latest for link, h in self._habits.items() if h.latest.end >= since}
        by_transmitter = {link.transmitter: latest for link, latest in recent.items()}
        return [
            link
            for link in dict.fromkeys([*self._protected, *recent])
            if not _label_differs(ppdu, recent.get(link))
            and (
                link.transmitter == transmitter
                if transmitter
                else not _radio_differs(ppdu, by_transmitter.get(link.transmitter))
            )
        ]


def fits(partial: Link, link: Link) -> bool:
    """Return whether a link has the addresses that are known of `partial`."""
    return partial.transmitter in ("", link.transmitter) and partial.receiver in ("", link.receiver)


def _label_differs(ppdu: Ppdu, other: Ppdu | None) -> bool:
    if other is None or ppdu.label is None or other.label is None:
        return False
    return ppdu.phy.format == other.phy.format and ppdu.label != other.label


def _radio_differs(ppdu: Ppdu, other: Ppdu | None) -> bool:
    if other is None or ppdu.level_db is None or other.level_db is None:
        return False
    if abs(ppdu.level_db - other.level_db) > _LEVEL_MARGIN_DB:
        return True
    if ppdu.offset_hz is None or other.offset_hz is None:
        return False
    errors_hz = (_OFFSET_ERROR_HZ * 10 ** (-(one.snr_db or 0) / 20) for one in (ppdu, other))
    return abs(ppdu.offset_hz - other.offset_hz) > _OFFSET_MARGIN_HZ + sum(errors_hz)
