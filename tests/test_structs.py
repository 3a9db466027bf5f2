"""Code over structs does the same whether it is interpreted or compiled."""

from array import array
from typing import Annotated, NamedTuple

import pytest

from cbs.structs import Array, Entry, Octets, Struct, WritableOctets, compilable, view


class Point(NamedTuple):
    visible: bool
    x: int
    y: float


class Counter(Struct):
    count: int
    latest: Point


@compilable
def doubled(number: int, factor: float = 2.0) -> float:
    return number * factor


class Store(Struct):
    counter: Counter
    copies: Annotated[Array[Counter], 2]
    points: Annotated[Array[Point], 3]
    octets: Annotated[WritableOctets, 4]

    def add(self, indices: Array[int], octets: Octets) -> int:
        for at in range(len(indices)):
            index = indices[at]
            self.counter.latest = self.points[index] = Point(
                True, octets[index] << 8, doubled(index)
            )
            self.counter.count += 1
        self.copies[0] = self.copies[1] = self.counter
        self.copies[0].reset()
        self.counter.count += 100
        self.octets[1:] = octets[:3]
        return len(octets[2:99]) - octets[0]


@pytest.fixture(scope="module", params=["interpreted", "compiled"])
def add(request):
    entry = Entry(Store.add, worth_compiling=10)
    entry.expect(10)
    entry.expect(request.param == "compiled")
    assert (entry.run is Store.add) == (request.param == "interpreted")
    return entry


def test_fields_arrays_and_copies_in_memory_that_python_shares(add):
    store = Store.allocate()
    store.counter.count = 5
    assert add(store, array("q", [2, 1]), b"\xff\xfe\x01\x00") == -253
    assert [store.points[n] for n in range(3)] == [(False, 0, 0), (True, 0xFE00, 2), (True, 256, 4)]
    assert [each.count for each in (store.counter, *store.copies)] == [107, 0, 7]
    assert store.copies[1].latest == Point(True, 0xFE00, 2.0)
    assert view(store.octets) == b"\0\xff\xfe\x01"


@pytest.mark.parametrize(("index", "octets"), [(3, b"abcd"), (2, b"ab"), (0, b"ab")])
def test_nothing_is_read_or_written_outside_an_array(add, index, octets):
    store = Store.allocate()
    with pytest.raises((IndexError, ValueError)):
        add(store, array("q", [index]), octets)
    assert view(store.octets) == bytes(4)


class Uncompilable(Struct):
    unused: int

    def digits(self, number: int) -> int:
        return len(repr([number, None]))


def test_what_numba_cannot_compile_is_interpreted_with_one_warning(caplog):
    entry = Entry(Uncompilable.digits, worth_compiling=0)
    for _ in range(2):
        entry.expect(1)
        assert entry(Uncompilable.allocate(), 10) == len("[10, None]")
    (warning,) = caplog.messages
    assert warning.startswith("Uncompilable.digits could not be compiled")
