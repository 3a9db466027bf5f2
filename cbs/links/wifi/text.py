"""JSON that compiled code writes, spelled as `cbs.cli.listing` spells it."""

import math
from typing import Annotated

from cbs.structs import Octets, Struct, WritableOctets, compilable, view

CAPACITY = 32 << 20
_HEX = b"0123456789abcdef"
_POWERS = tuple(10**exponent for exponent in range(19))
_ZERO, _POINT, _BRACE, _NEW_LINE = b"0.{\n"
_LEAST_PLAIN_EXPONENT = -5
"""A smaller number is written with an exponent."""


@compilable
def scaled(value: float, places: int) -> int:
    """Return the digits of `round(value, places)`, for at most nine places.

    >>> scaled(0.125, 2), scaled(2.675, 2)  # The second is a little less than it seems.
    (12, 267)
    """
    scale = float(_POWERS[places])
    product = value * scale
    digits = round(product)
    if abs(product - digits) == 0.5:
        # Rounding may have made this a tie. Each half of the value's bits has an exact product.
        spread = value * (2**27 + 1)
        upper = spread - (spread - value)
        error = upper * scale - product + (value - upper) * scale
        if error:
            return math.ceil(product) if error > 0 else math.floor(product)
    return digits


class Text(Struct):
    length: int
    _octets: Annotated[WritableOctets, CAPACITY]

    def take(self) -> str:
        """Return all that has been written, and start again."""
        length, self.length = self.length, 0
        return str(view(self._octets)[:length], "ascii")

    def add(self, octets: Octets) -> None:
        start = self.length
        self.length = end = start + len(octets)
        self._octets[start:end] = octets

    def add_key(self, key: Octets) -> None:
        """Begin a member of an object, or of a line that has no braces."""
        before = self._octets[self.length - 1] if self.length else _NEW_LINE
        self.add(b'"' if before == _BRACE or before == _NEW_LINE else b', "')  # noqa: SIM109
        self.add(key)
        self.add(b'": ')

    def add_word(self, key: Octets, word: Octets) -> None:
        self.add_key(key)
        self.add(b'"')
        self.add(word)
        self.add(b'"')

    def add_null(self, key: Octets) -> None:
        self.add_key(key)
        self.add(b"null")

    def add_flag(self, key: Octets, flag: bool) -> None:
        self.add_key(key)
        self.add(b"true" if flag else b"false")

    def add_number(self, key: Octets, digits: int, places: int = 0) -> None:
        """Add `digits` with a point before the last `places` of them; with none, an integer."""
        self.add_key(key)
        if digits < 0:
            self.add(b"-")
            digits = -digits
        count = 1
        while count < len(_POWERS) and digits >= _POWERS[count]:
            count += 1
        exponent = count - 1 - places
        small = digits > 0 and exponent < _LEAST_PLAIN_EXPONENT
        if small:
            places = count - 1
        while places > (0 if small else 1) and digits % 10 == 0:
            digits, places, count = digits // 10, places - 1, count - 1
        self._add_digits(digits, max(count, places + 1), places)
        if small:
            self.add(b"e-")
            self._add_digits(-exponent, 1, 0)

    def _add_digits(self, digits: int, count: int, places: int) -> None:
        octets, start = self._octets, self.length
        self.length = end = start + count + (places > 0)
        point = end - 1 - places if places else -1
        for at in range(end - 1, start - 1, -1):
            if at == point:
                octets[at] = _POINT
            else:
                octets[at], digits = _ZERO + digits % 10, digits // 10

    def add_hex(self, octet: int) -> None:
        octets, at = self._octets, self.length
        octets[at], octets[at + 1] = _HEX[octet >> 4], _HEX[octet & 15]
        self.length = at + 2
