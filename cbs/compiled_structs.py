"""Teaches Numba the structs, arrays and annotated functions of `cbs.structs`."""

# Numba's decorators have no annotations.
# mypy: allow-untyped-decorators, allow-subclassing-any

import ctypes
import inspect
import operator
from collections.abc import Callable, Iterable
from functools import cache
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, compiler
from numba.core.typeconv import Conversion
from numba.core.typing import templates
from numba.cpython import slicing

from cbs.compiled import kernel

_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}
_ADDRESS = ir.IntType(8).as_pointer()


class StructType(types.Type):
    """The address of a struct."""

    def __init__(self, cls: type) -> None:
        self.cls = cls
        super().__init__(f"{cls.__module__}.{cls.__qualname__}")


class SpanType(types.Type):
    """The address and the length of an array, or of a slice of one."""

    def __init__(self, item: Any) -> None:
        self.item = item
        # Arithmetic on a narrow integer would differ from Python's.
        self.value = types.int64 if item == types.uint8 else item
        super().__init__(f"Span({item})")

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Bytes) else None


extending.register_model(StructType)(extending.models.OpaqueModel)


@extending.register_model(SpanType)
class _SpanModel(extending.models.StructModel):
    def __init__(self, manager: Any, kind: SpanType) -> None:
        super().__init__(manager, kind, [("address", types.voidptr), ("length", types.int64)])


def _numba_type(kind: Any) -> Any:
    """Return the type that an annotation stands for."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return _numba_type(parts[0])
    if origin is tuple:
        return types.BaseTuple.from_types([*map(_numba_type, parts)])
    if origin is not None:
        return SpanType(_numba_type(parts[0]))
    if kind in _NUMBERS:
        return _NUMBERS[kind]
    if issubclass(kind, tuple):
        return types.BaseTuple.from_types([*map(_numba_type, get_type_hints(kind).values())], kind)
    return StructType(kind) if issubclass(kind, ctypes.Structure) else SpanType(types.uint8)


def _size(context: Any, kind: Any) -> int:
    if isinstance(kind, StructType):
        return ctypes.sizeof(kind.cls)
    return int(context.get_abi_sizeof(context.get_data_type(kind)))


def _load(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    if isinstance(kind, StructType):
        return address
    pointer = builder.bitcast(address, context.get_data_type(kind).as_pointer())
    return context.unpack_value(builder, kind, pointer)


def _store(context: Any, builder: Any, kind: Any, address: Any, value: Any) -> None:
    if isinstance(kind, StructType):
        cgutils.raw_memmove(builder, address, value, cgutils.intp_t(_size(context, kind)), 1)
    else:
        pointer = builder.bitcast(address, context.get_data_type(kind).as_pointer())
        context.pack_value(builder, kind, value, pointer)


def _span(context: Any, builder: Any, kind: SpanType, address: Any, length: Any) -> Any:
    span = context.make_helper(builder, kind)
    span.address, span.length = builder.bitcast(address, _ADDRESS), length
    return span._getvalue()


def _field(builder: Any, owner: StructType, address: Any, name: str) -> tuple[Any, Any]:
    """Return a field's annotation and its address."""
    stored = f"{name}_" if isinstance(getattr(owner.cls, name), property) else name
    offset = cgutils.intp_t(getattr(owner.cls, stored).offset)
    return inspect.get_annotations(owner.cls)[name], builder.gep(address, [offset])


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = StructType

    def generic_resolve(self, owner: StructType, name: str) -> Any:
        if kind := inspect.get_annotations(owner.cls).get(name):
            return _numba_type(kind)
        return types.BoundFunction(_template(getattr(owner.cls, name), owner), owner)


@extending.lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, owner: StructType, value: Any, name: str) -> Any:
    annotation, address = _field(builder, owner, value, name)
    kind = _numba_type(annotation)
    if isinstance(kind, SpanType):
        return _span(context, builder, kind, address, cgutils.intp_t(get_args(annotation)[1]))
    return _load(context, builder, kind, address)


@extending.lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    annotation, address = _field(builder, signature.args[0], values[0], name)
    kind = _numba_type(annotation)
    _store(
        context, builder, kind, address, context.cast(builder, values[1], signature.args[1], kind)
    )


def _require(context: Any, builder: Any, condition: Any) -> None:
    with cgutils.if_unlikely(builder, builder.not_(condition)):
        context.call_conv.return_user_exc(builder, IndexError, ("outside an array",))


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """Return the address of an item or a slice, and the length of a slice."""
    kind, index_kind = signature.args[:2]
    span, index, length = context.make_helper(builder, kind, values[0]), values[1], None
    if isinstance(index_kind, types.SliceType):
        part = context.make_helper(builder, index_kind, index)
        slicing.fix_slice(builder, part, span.length)
        index, length = part.start, slicing.get_slice_length(builder, part)
    else:
        _require(context, builder, builder.icmp_unsigned("<", index, span.length))
    offset = builder.mul(index, cgutils.intp_t(_size(context, kind.item)))
    return builder.gep(span.address, [offset]), length


@templates.infer_global(len)
class _Length(templates.AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        return types.int64(*arguments) if isinstance(arguments[0], SpanType) else None


@templates.infer_global(operator.getitem)
class _GetItem(templates.AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        span, index = arguments
        if not isinstance(span, SpanType):
            return None
        return span(span, index) if index == types.slice2_type else span.value(span, types.int64)


@templates.infer_global(operator.setitem)
class _SetItem(templates.AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        span, index = arguments[:2]
        if not isinstance(span, SpanType):
            return None
        sliced = index == types.slice2_type
        return types.none(span, index, span) if sliced else types.none(span, types.int64, span.item)


@extending.lower_builtin(len, SpanType)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.make_helper(builder, signature.args[0], values[0]).length


@extending.lower_builtin(operator.getitem, SpanType, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, (address, length) = signature.args[0], _locate(context, builder, signature, values)
    if length is not None:
        return _span(context, builder, kind, address, length)
    return context.cast(builder, _load(context, builder, kind.item, address), kind.item, kind.value)


@extending.lower_builtin(operator.setitem, SpanType, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> None:
    kind, (address, length) = signature.args[0], _locate(context, builder, signature, values)
    if length is None:
        _store(context, builder, kind.item, address, values[2])
        return
    source = context.make_helper(builder, kind, values[2])
    _require(context, builder, builder.icmp_signed("==", length, source.length))
    cgutils.raw_memmove(builder, address, source.address, length, _size(context, kind.item))


@extending.lower_cast(types.Bytes, SpanType)
def _from_bytes(context: Any, builder: Any, source: Any, kind: SpanType, value: Any) -> Any:
    array = context.make_array(source)(context, builder, value)
    return _span(context, builder, kind, array.data, array.nitems)


@extending.unbox(StructType)
@extending.unbox(SpanType)
def _from_buffer(kind: Any, given: Any, unboxer: Any) -> Any:
    context, builder, python = unboxer.context, unboxer.builder, unboxer.pyapi
    buffer = python.alloca_buffer()
    failed = cgutils.is_not_null(builder, python.get_buffer(given, buffer))
    # A Py_buffer begins with its address, its owner, and its size in octets.
    words = builder.bitcast(buffer, cgutils.intp_t.as_pointer())
    address, size = (builder.load(builder.gep(words, [cgutils.intp_t(at)])) for at in (0, 2))
    value = builder.inttoptr(address, _ADDRESS)
    if isinstance(kind, SpanType):
        length = builder.udiv(size, cgutils.intp_t(_size(context, kind.item)))
        value = _span(context, builder, kind, value, length)
    return extending.NativeValue(value, failed, lambda: python.release_buffer(buffer))


def _signature(function: Any, owner: StructType | None) -> Any:
    hints = get_type_hints(function)
    result, arguments = _numba_type(hints.pop("return")), [*map(_numba_type, hints.values())]
    return result(*[owner] * bool(owner), *arguments).replace(pysig=inspect.signature(function))


@cache
def _template(function: Any, owner: StructType | None) -> Any:
    """Define the calls of a function, or of a method of `owner`."""
    declared = _signature(function, owner)

    class Template(templates.AbstractTemplate):
        key = function, owner

        def generic(self, *_: Any) -> Any:
            return declared.as_method() if owner else declared

    def call(context: Any, builder: Any, _: Any, values: Any) -> Any:
        if owner and function.__qualname__ == "Struct.reset":
            return _reset(context, builder, owner, values[0])
        described = _add_to(context.active_code_library, context, function, owner)
        return context.call_internal(builder, described, declared, values)

    extending.lower_builtin(Template.key, types.VarArg(types.Any))(call)
    return Template


def _reset(context: Any, builder: Any, owner: StructType, address: Any) -> Any:
    cgutils.memset(builder, address, cgutils.intp_t(_size(context, owner)), 0)
    return context.get_dummy_value()


_added: dict[tuple[Any, Any], Any] = {}


def _add_to(library: Any, context: Any, function: Any, owner: StructType | None) -> Any:
    """Compile a function into its caller's library, and return its description.

    Numba would make machine code of each function by itself, and again within each of its callers,
    which takes several times as long.
    """
    if (library, function) not in _added:
        flags, declared = compiler.Flags(), _signature(function, owner)
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.no_rewrites, flags.nrt = True, False
        contexts, shape = (context.typing_context, context), (declared.args, declared.return_type)
        compiled = compiler.compile_extra(*contexts, function, *shape, flags, {}, library)
        _added[library, function] = compiled.fndesc
    return _added[library, function]


@cache
def _register(function: Any) -> None:
    templates.infer_global(function, types.Function(_template(function, None)))


def compile_entry(method: Callable[..., Any], functions: Iterable[Callable[..., Any]]) -> Any:
    """Return a struct's method, compiled. It may call any of `functions`."""
    for function in functions:
        _register(function)
    owner = StructType(method.__globals__[method.__qualname__.partition(".")[0]])
    dispatcher: Any = kernel(_nrt=False)(method)
    return dispatcher.compile(_signature(method, owner).replace(pysig=None))
