"""Whose is a transmission of which only the preamble was understood?

It may be any link's, unless it plainly differs from that link's latest answered transmission: by
the label in its preamble, its carrier offset or its level. Doubt counts against the protected links.
"""

from typing import Annotated

from cbs.links.wifi.flows import MOST_IN_FLIGHT, Recent
from cbs.links.wifi.headers import NOBODY, Link
from cbs.links.wifi.mac import NO_TID
from cbs.links.wifi.ppdu import UNKNOWN, Ppdu
from cbs.structs import Array, Struct, compilable

MOST_LINKS = 256
"""That are remembered, and that may be protected."""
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


class Habits(Struct):
    """What a link's answered transmissions have been like."""

    known: bool
    """Whether there has been any."""
    latest: Ppdu
    _packets: int
    """In the latest."""
    _packet_octets: float
    _latest_octets: float
    _steady_for: int
    _troubled_for: int

    def note(self, ppdu: Ppdu, packets: int, lossy: bool, sized: bool) -> None:
        """Take the next. `sized` says that its size and this count tell the size of a packet."""
        self.known, self.latest, self._packets = True, ppdu, packets
        self._troubled_for = _TROUBLED_FOR if lossy else self._troubled_for - 1
        if sized and ppdu.octets > 0:
            # Losses that the count leaves out make packets seem larger, but seldom twice alike.
            octets = ppdu.octets / packets
            agree = abs(octets - self._latest_octets) <= _SIZE_TOLERANCE * octets
            self._latest_octets = octets
            self._steady_for = _STEADY_FOR if agree else self._steady_for - 1
            if agree or self._steady_for <= 0:
                self._packet_octets = octets

    def packets_in(self, ppdu: Ppdu) -> int:
        """Return how many packets a transmission of this size is likely to hold."""
        if ppdu.octets == UNKNOWN or not self._packet_octets:
            return max(1, self._packets)
        return min(max(1, round(ppdu.octets / self._packet_octets)), MOST_IN_FLIGHT)

    def size_shows_losses(self, troubled: bool) -> bool:
        """Return whether room for more packets than a bitmap shows means that the last were lost.

        It could mean larger packets instead, so this holds only on a link that is losing packets,
        now or lately, and that steadily sends full ones.
        """
        full = self._steady_for > 0 and self._packet_octets >= _FULL_OCTETS
        return full and (troubled or self._troubled_for > 0)


class Links(Struct):
    """A set of links, in the order in which they were added."""

    count: int
    links: Annotated[Array[Link], 2 * MOST_LINKS]

    def add(self, link: Link) -> None:
        for index in range(self.count):
            if self.links[index] == link:
                return
        self.links[self.count] = link
        self.count += 1

    def has_sender(self, transmitter: int) -> bool:
        for index in range(self.count):  # noqa: SIM110
            if self.links[index].transmitter == transmitter:
                return True
        return False


class Senders(Struct):
    protected: Links
    """Those whose two ends are known."""
    memory: int
    """For how many samples a link's latest transmission says what its next may be like."""
    _recent: Recent
    _habits: Annotated[Array[Habits], MOST_LINKS]
    _no_habits: Habits
    _possible: Links

    def answered(
        self, link: Link, ppdu: Ppdu, packets: int, lossy: bool = False, sized: bool = True
    ) -> None:
        """Note a transmission that got its reply. The arguments are as for `Habits.note`."""
        slot, taken = self._recent.use(link, NO_TID, MOST_LINKS)
        if taken:
            self._habits[slot].reset()
        self._habits[slot].note(ppdu, packets, lossy, sized)

    def habits(self, link: Link) -> Habits:
        """Return those of the latest link that fits what is known of this one's addresses."""
        own = self._at_rank(self._recent.rank(link, NO_TID))
        if not own.known:
            for rank in range(self._recent.count):
                if fits(link, self._recent.link(rank)):
                    return self._at_rank(rank)
        return own

    def charged(self, ppdu: Ppdu) -> tuple[bool, Link]:
        """Return whether to charge an unanswered transmission, and to what is known of which link."""
        protected = self._find_possible(ppdu, NOBODY)
        suspects = protected or self._possible.count
        if not suspects:
            return not self.protected.count, Link(NOBODY, NOBODY)
        transmitter, receiver = self._possible.links[0]
        for index in range(suspects):
            other = self._possible.links[index]
            transmitter = transmitter if other.transmitter == transmitter else NOBODY
            receiver = receiver if other.receiver == receiver else NOBODY
        return True, Link(transmitter, receiver)

    def credited(self, ppdu: Ppdu, transmitter: int) -> tuple[int, int]:
        """Take a transmission that got an ACK, which names only its transmitter.

        Returns to how many known receivers it can have gone, and that receiver if it is just one.
        """
        self._find_possible(ppdu, transmitter)
        count, receiver = 0, NOBODY
        for index in range(self._possible.count):
            named = self._possible.links[index].receiver
            if named:
                count, receiver = count + 1, named
        return count, receiver if count == 1 else NOBODY

    def _at_rank(self, rank: int) -> Habits:
        known = rank < self._recent.count
        return self._habits[self._recent.slot(rank)] if known else self._no_habits

    def _is_fresh(self, habits: Habits, ppdu: Ppdu) -> bool:
        return habits.known and habits.latest.end >= ppdu.start - self.memory

    def _find_possible(self, ppdu: Ppdu, transmitter: int) -> int:
        """List the links that can have sent it. Returns how many, which come first, are protected.

        A reply may have named its transmitter.
        """
        self._possible.count = 0
        for index in range(self.protected.count):
            self._consider(self.protected.links[index], ppdu, transmitter)
        protected = self._possible.count
        for rank in range(self._recent.count):
            if self._is_fresh(self._at_rank(rank), ppdu):
                self._consider(self._recent.link(rank), ppdu, transmitter)
        return protected

    def _consider(self, link: Link, ppdu: Ppdu, transmitter: int) -> None:
        if link.transmitter != transmitter if transmitter else self._sounds_unlike(link, ppdu):
            return
        own = self._at_rank(self._recent.rank(link, NO_TID))
        if not (self._is_fresh(own, ppdu) and _label_differs(ppdu, own.latest)):
            self._possible.add(link)

    def _sounds_unlike(self, link: Link, ppdu: Ppdu) -> bool:
        """Compare it with the latest answered transmission of this transmitter, to any receiver."""
        for rank in range(self._recent.count):
            habits = self._at_rank(rank)
            if self._recent.link(rank).transmitter == link.transmitter and self._is_fresh(
                habits, ppdu
            ):
                return _radio_differs(ppdu, habits.latest)
        return False


@compilable
def fits(partial: Link, link: Link) -> bool:
    """Return whether a link has the addresses that are known of `partial`."""
    return may_be(partial.transmitter, link.transmitter) and may_be(partial.receiver, link.receiver)


@compilable
def may_be(partial: int, address: int) -> bool:
    """Return whether an address is either not known, or is this one."""
    return not partial or partial == address


@compilable
def _label_differs(ppdu: Ppdu, other: Ppdu) -> bool:
    if ppdu.label == UNKNOWN or other.label == UNKNOWN:
        return False
    return ppdu.phy.format == other.phy.format and ppdu.label != other.label


@compilable
def _radio_differs(ppdu: Ppdu, other: Ppdu) -> bool:
    if ppdu.level_db == UNKNOWN or other.level_db == UNKNOWN:
        return False
    if abs(ppdu.level_db - other.level_db) > _LEVEL_MARGIN_DB:
        return True
    errors = 10.0 ** (-ppdu.snr_tenths_db / 200) + 10.0 ** (-other.snr_tenths_db / 200)
    margin_hz = _OFFSET_MARGIN_HZ + _OFFSET_ERROR_HZ * errors
    return ppdu.sampled and abs(ppdu.offset_hz - other.offset_hz) > margin_hz
