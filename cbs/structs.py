"""State in fixed memory, with methods that run alike as plain Python and as compiled code.

Loading Numba takes half a second, and compiling far longer, which a small job should not pay. So
code over a `Struct` is interpreted until an `Entry` has met enough work, and is compiled from then
on. Both read and write the same memory, so the change may come between any two calls.

    >>> class Mean(Struct):
    ...     total: float
    ...     count: int
    ...     def add(self, values: Array[int]) -> float:
    ...         for index in range(len(values)):
    ...             self.total += values[index]
    ...         self.count += len(values)
    ...         return self.total / self.count
    >>> from array import array
    >>> Entry(Mean.add, worth_compiling=1000)(Mean.allocate(), array("q", [1, 2]))
    1.5

Whatever an `Entry` reaches keeps to these rules. Other methods of a struct are ordinary Python.

- A field is an `int` of 64 bits, a `float`, a `bool`, a NamedTuple of those, another struct, or
  `Annotated[Array[...], length]` or `Annotated[Octets, length]`. All start as zero.
- Arguments and results have those types too, and are compiled as they are annotated. There is no
  `str`, no None in place of a value, and no list. A NamedTuple is made from all its fields.
- A struct or an array is passed by reference. Assigning a struct to a field copies it.
- An index is checked, and is never negative. A slice is only read, or assigned to.
- A function that is not a method is marked `compilable`.
- There is no `:=`, which Numba does not always follow, and no `any` or comprehension.
"""

import ctypes
import inspect
import logging
import mmap
import struct
from collections.abc import Callable, Iterator
from functools import cache
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    Generic,
    ParamSpec,
    Protocol,
    Self,
    TypeVar,
    get_args,
    get_origin,
    overload,
)

if TYPE_CHECKING:
    # `cbs.compiled` follows this import, and so compiles anew when that module changes.
    import cbs.compiled_structs  # noqa: F401

T = TypeVar("T")
P = ParamSpec("P")
F = TypeVar("F", bound=Callable[..., Any])

_NUMBERS: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double, bool: ctypes.c_bool}
_CODES = {int: "q", float: "d", bool: "?"}
log = logging.getLogger(__name__)
_functions: list[Callable[..., Any]] = []


class Array(Protocol[T]):
    """As an argument of an `Entry`, any contiguous buffer of such items."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> T: ...
    def __setitem__(self, index: int, value: T, /) -> None: ...


class Octets(Protocol):
    """An array of octets, which are read as `int`. A `bytes` is one that cannot be written."""

    def __len__(self) -> int: ...
    @overload
    def __getitem__(self, index: int, /) -> int: ...
    @overload
    def __getitem__(self, index: slice, /) -> "Octets": ...


class WritableOctets(Octets, Protocol):
    def __setitem__(self, index: int | slice, value: int | Octets, /) -> None: ...


def compilable(function: F) -> F:
    """Let compiled code call a function, which from Python stays as it is."""
    _functions.append(function)
    return function


@cache
def packing(kind: type) -> struct.Struct:
    """Return how a NamedTuple lies in memory."""
    codes = (_CODES[field] for field in inspect.get_annotations(kind).values())
    return struct.Struct(f"@{''.join(codes)}0q")


def _tuples(kind: Any, length: int) -> Any:
    """Return the type of an array that gives and takes NamedTuples."""
    packed = packing(kind)
    places = range(0, length * packed.size, packed.size)

    def get(self: Any, index: int) -> Any:
        return kind._make(packed.unpack_from(self, places[index]))

    def put(self: Any, index: int, value: Any) -> None:
        packed.pack_into(self, places[index], *value)

    words = ctypes.c_int64 * (packed.size // 8 * length)
    methods = {"__getitem__": get, "__setitem__": put, "__len__": lambda _: length}
    return type(f"{kind.__name__}s", (words,), methods)


def _c_type(kind: Any) -> Any:
    if get_origin(kind) is not Annotated:
        return _NUMBERS.get(kind, kind)
    array, length = get_args(kind)
    if not get_args(array):
        return ctypes.c_uint8 * length
    (item,) = get_args(array)
    return _tuples(item, length) if issubclass(item, tuple) else _c_type(item) * length


def _fields(cls: type) -> Iterator[tuple[str, Any]]:
    """Yield each field for ctypes. A NamedTuple is a property, over an array of one."""
    for name, kind in inspect.get_annotations(cls).items():
        if isinstance(kind, type) and issubclass(kind, tuple):
            stored = f"{name}_"
            setattr(cls, name, _only_item(stored))
            yield stored, _tuples(kind, 1)
        else:
            yield name, _c_type(kind)


def _only_item(array: str) -> property:
    return property(
        lambda self: getattr(self, array)[0],
        lambda self, value: getattr(self, array).__setitem__(0, value),
    )


if TYPE_CHECKING:
    # A type checker would let a ctypes structure have any attribute.
    _Memory = object
else:

    class _Layout(type(ctypes.Structure)):
        def __init__(cls, *definition):
            super().__init__(*definition)
            if fields := list(_fields(cls)):
                cls._fields_ = fields

    class _Memory(ctypes.Structure, metaclass=_Layout):
        pass


class Struct(_Memory):
    """A subclass declares its fields by annotations."""

    @classmethod
    def allocate(cls) -> Self:
        """Return a new one. Only the pages of it that come to be used take up memory."""
        layout: Any = cls
        made: Self = layout.from_buffer(mmap.mmap(-1, ctypes.sizeof(layout), mmap.MAP_PRIVATE))
        return made

    def reset(self) -> None:
        """Set every field to zero."""
        memory: Any = self
        ctypes.memset(ctypes.addressof(memory), 0, ctypes.sizeof(memory))


def view(array: Array[Any] | Octets) -> memoryview:
    """Return the octets of a struct's array, for Python code that reads much of it at once."""
    return memoryview(array).cast("B")  # type: ignore[arg-type]


class Entry(Generic[P, T]):
    """A way in from ordinary Python, to a struct's method that may be compiled.

    `worth_compiling` is the amount of work that takes as long to interpret as Numba takes to load.
    """

    def __init__(self, function: Callable[P, T], worth_compiling: int) -> None:
        self.function = self.run = function
        self._work_left = worth_compiling
        self._tried = False

    def __call__(self, *arguments: P.args, **named: P.kwargs) -> T:
        return self.run(*arguments, **named)

    def expect(self, work: int) -> None:
        """Note the work that is about to be done, and compile if it has come to be worth that."""
        self._work_left -= work
        if self._work_left < 0:
            self.compile()

    def compile(self) -> None:
        """Run compiled code from now on, which is cached on disk and releases the GIL."""
        if self._tried:
            return
        self._tried = True
        try:
            from cbs.compiled_structs import compile_entry

            self.run = compile_entry(self.function, _functions)
        except Exception as error:
            # That module leans on Numba's internals, which a later release may change.
            log.warning(
                "%s could not be compiled, and will run about 100 times more slowly (%s); install "
                "the version of Numba that constraints.txt names",
                *(self.function.__qualname__, repr(error)[:200]),
            )
