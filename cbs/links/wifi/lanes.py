"""Short vectors as values in compiled code, which LLVM maps to any processor's SIMD registers.

Numba's own vectoriser gives up on the shuffles of a Viterbi decoder or an FFT. A `Lanes` value
comes from `load`, and takes + - * and / as an array does. The other operand may also be a plain
number; it is converted to the precision of the lanes. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

Lanes: TypeAlias = Any
Planes: TypeAlias = list[Any]
"""A value as LLVM vectors: one, or the real and the imaginary parts."""
F = TypeVar("F", bound=Callable[..., Any])

_I32 = ir.IntType(32)
_FAST = ("contract",)

int64 = cast("Callable[[Any], int]", np.int64)
"""Widens an integer. On a constant, it stops Numba from compiling the callee once more for it."""


def routine(function: F) -> F:
    """Mark a function that only kernels call. It may take and return lanes, but not allocate."""
    # Without reference counts, passing an array costs no atomic operation.
    return cast("F", extending.register_jitable(error_model="numpy", _nrt=False)(function))


def _intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    return cast("Callable[..., Any]", extending.intrinsic(prefer_literal=True)(typer))


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        self.part = getattr(dtype, "underlying_float", dtype)
        self.planes = 1 if self.part == dtype else 2
        super().__init__(f"Lanes({dtype}, {count})")


class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        plane = ir.VectorType(manager.lookup(kind.part).get_value_type(), kind.count)
        super().__init__(manager, kind, ir.ArrayType(plane, kind.planes))


extending.register_model(LanesType)(_Model)


def _split(builder: Any, value: Any) -> Planes:
    return list(cgutils.unpack_tuple(builder, value))


def _pick(builder: Any, first: Any, second: Any, indices: Iterable[int]) -> Any:
    mask = [int(index) for index in indices]
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(mask)), mask))


def _spread(context: Any, builder: Any, value: Any, kind: Any, like: LanesType) -> Planes:
    """Return the planes of lanes, or of a number repeated in each lane."""
    if isinstance(kind, LanesType):
        return _split(builder, value)
    parts = [value]
    if isinstance(kind, types.Complex):
        parts, kind = [builder.extract_value(value, i) for i in (0, 1)], kind.underlying_float
    empty = ir.Constant(ir.VectorType(context.get_value_type(like.part), 1), None)
    singles = (context.cast(builder, part, kind, like.part) for part in parts)
    vectors = (builder.insert_element(empty, single, _I32(0)) for single in singles)
    return [_pick(builder, vector, empty, [0] * like.count) for vector in vectors]


def _binary(name: Any, emit: Callable[[Any, Planes, Planes], Planes]) -> None:
    """Define an operator for lanes with lanes, and with a number on either side."""

    def result(left: Any, right: Any) -> LanesType | None:
        lanes = [kind for kind in (left, right) if isinstance(kind, LanesType)]
        if not lanes or len({(kind.part, kind.count) for kind in lanes}) > 1:
            return None
        if isinstance(left, types.Complex) or isinstance(right, types.Complex):
            return LanesType(getattr(types, f"complex{2 * lanes[0].part.bitwidth}"), lanes[0].count)
        return max(lanes, key=lambda kind: kind.planes)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (
            _spread(context, builder, value, kind, signature.return_type)
            for value, kind in zip(values, signature.args, strict=True)
        )
        return cgutils.pack_array(builder, emit(builder, left, right))

    extending.type_callable(name)(lambda context: result)
    for kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
        extending.lower_builtin(name, *kinds)(lower)


def _is_integer(plane: Any) -> bool:
    return isinstance(plane.type.element, ir.IntType)


def _apply(builder: Any, verb: str, left: Any, right: Any) -> Any:
    if _is_integer(left):
        return getattr(builder, verb)(left, right)
    return getattr(builder, f"f{verb}")(left, right, flags=_FAST)


def _by_plane(verb: str) -> Callable[[Any, Planes, Planes], Planes]:
    def emit(builder: Any, left: Planes, right: Planes) -> Planes:
        zero, planes = ir.Constant(left[0].type, None), max(len(left), len(right))
        return [_apply(builder, verb, [*left, zero][i], [*right, zero][i]) for i in range(planes)]

    return emit


def _multiply(builder: Any, left: Planes, right: Planes) -> Planes:
    terms = [_apply(builder, "mul", a, b) for a in left for b in right]
    if len(terms) < 4:
        return terms
    return [_apply(builder, "sub", terms[0], terms[3]), _apply(builder, "add", terms[1], terms[2])]


def _divide(builder: Any, left: Planes, right: Planes) -> Planes:
    (divisor,) = right
    return [_apply(builder, "div", plane, divisor) for plane in left]


def _compare(builder: Any, relation: str, left: Any, right: Any) -> Any:
    compare = builder.icmp_signed if _is_integer(left) else builder.fcmp_ordered
    return compare(relation, left, right)


def _extreme(relation: str) -> Callable[[Any, Planes, Planes], Planes]:
    """Keep the left lane where the relation holds; so a NaN on the left gives way."""
    return lambda builder, left, right: [
        builder.select(_compare(builder, relation, *left, *right), *left, *right)
    ]


def maximum(left: Lanes, right: Lanes) -> Lanes:
    """Return the greater in each lane. For compiled code only."""
    raise NotImplementedError


def minimum(left: Lanes, right: Lanes) -> Lanes:
    """Return the lesser in each lane. For compiled code only."""
    raise NotImplementedError


_binary(operator.add, _by_plane("add"))
_binary(operator.sub, _by_plane("sub"))
_binary(operator.mul, _multiply)
_binary(operator.truediv, _divide)
_binary(maximum, _extreme(">"))
_binary(minimum, _extreme("<"))


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@_intrinsic
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Return `array.flat[index : index + count]` of a contiguous array; `count` is a constant."""
    kind = LanesType(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = kind.planes * kind.count
        vector = ir.VectorType(context.get_value_type(kind.part), size)
        whole = builder.load(_address(context, builder, signature, values, vector), align=1)
        lanes = (range(plane, size, kind.planes) for plane in range(kind.planes))
        return cgutils.pack_array(builder, [_pick(builder, whole, whole, i) for i in lanes])

    return kind(array, index, count), emit


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write real lanes to `array.flat[index:]`, which has their type."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (plane,) = _split(builder, values[2])
        builder.store(plane, _address(context, builder, signature, values, plane.type), align=1)

    return (types.void(array, index, lanes), emit) if array.dtype == lanes.dtype else None


def _unary(
    result: Callable[[LanesType], Any], emit: Callable[[Any, Planes, Any], Any]
) -> Callable[..., Any]:
    """Define a function of lanes. `emit` is given the builder, the planes and the result's type."""

    def typer(_: Any, lanes: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            target = context.get_value_type(signature.return_type)
            return emit(builder, _split(builder, values[0]), target)

        return result(lanes)(lanes), lower

    return _intrinsic(typer)


def _total(builder: Any, planes: Planes, target: Any) -> Any:
    """Add by halves: a fixed order, so that equal lanes always give an equal sum."""
    while half := planes[0].type.count // 2:
        halves = range(half), range(half, 2 * half)
        planes = [
            _apply(builder, "add", *(_pick(builder, p, p, h) for h in halves)) for p in planes
        ]
    parts = [builder.extract_element(plane, _I32(0)) for plane in planes]
    return parts[0] if len(parts) == 1 else cgutils.pack_struct(builder, parts)


def _real(kind: LanesType) -> LanesType:
    return LanesType(kind.part, kind.count)


def _planewise(result: Callable[[LanesType], Any], emit: Callable[..., Planes]) -> Any:
    return _unary(result, lambda b, p, target: cgutils.pack_array(b, emit(b, p, target.element)))


total = _unary(lambda kind: kind.dtype, _total)
real = _planewise(_real, lambda b, p, _: p[:1])
imag = _planewise(_real, lambda b, p, _: p[1:])
conj = _planewise(lambda kind: kind, lambda b, p, _: [p[0], b.fneg(p[1])])
power = _planewise(
    _real, lambda b, p, _: [_apply(b, "add", *(_apply(b, "mul", part, part) for part in p))]
)
to_complex128 = _planewise(
    lambda kind: LanesType(types.complex128, kind.count),
    lambda b, p, target: [b.fpext(part, target) for part in p],
)
to_int16 = _planewise(
    lambda kind: LanesType(types.int16, kind.count), lambda b, p, target: [b.fptosi(*p, target)]
)


@_intrinsic
def greater_bits(_: Any, left: Any, right: Any) -> Any:
    """Return an integer whose bit i tells whether lane i is greater on the left."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = _compare(builder, ">", *_split(builder, values[0]), *_split(builder, values[1]))
        return builder.bitcast(flags, ir.IntType(left.count))

    return getattr(types, f"uint{left.count}")(left, right), emit


def shuffler(indices: Iterable[int]) -> Callable[[Lanes, Lanes], Lanes]:
    """Return a function that picks these lanes from its two arguments laid end to end."""
    picked = list(indices)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(_split(builder, values[0]), _split(builder, values[1]), strict=True)
        return cgutils.pack_array(builder, [_pick(builder, *pair, picked) for pair in pairs])

    def shuffle(_: Any, first: Any, second: Any) -> Any:
        return LanesType(first.dtype, len(picked))(first, second), emit

    return _intrinsic(shuffle)
