"""A 512-bit vector type and raw pointers for Numba.

Numba's auto-vectorizer gives up on loops with several accumulators, so the kernels state their
vectors outright. LLVM lowers them to whatever the processor has (AVX-512, AVX2, NEON).
All offsets count real numbers, so a complex number takes two.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

VECTOR_BYTES = 64
SCALAR_WORDS = 4  # a job begins with this many 8-byte words for its scalars
_INT32 = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _indices(values: Any) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(_INT32, len(values)), values)


def _broadcast(builder: Any, scalar: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, count)(None), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, _indices([0] * count))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, vector: _Vector) -> Any:
    if isinstance(given, _Vector):
        return value
    return _broadcast(builder, context.cast(builder, value, given, vector.dtype), vector.lanes)


def _call(builder: Any, name: str, vector: Any, result: Any, args: list[Any], suffix: str = "") -> Any:
    bits = 32 if vector.element == ir.FloatType() else 64
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{vector.count}f{bits}{suffix}")
    return builder.call(function, args)


def _define_operator(instruction: str, function: Callable[..., Any]) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        return lambda a, b: next((t for t in (a, b) if isinstance(t, _Vector)), None)

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        pairs = zip(args, sig.args, strict=True)
        a, b = (_as_vector(context, builder, *pair, sig.return_type) for pair in pairs)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    for operands in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *operands)(lower)


_define_operator("fadd", operator.add)
_define_operator("fsub", operator.sub)
_define_operator("fmul", operator.mul)
_define_operator("fdiv", operator.truediv)


def _elementwise(name: str) -> Any:
    def define(typing: Any, x: Any) -> Any:
        return x(x), lambda _, builder, sig, args: _call(builder, name, args[0].type, args[0].type, [args[0]])

    return intrinsic(define)


sqrt = _elementwise("sqrt")
rint = _elementwise("rint")


@intrinsic
def pointer(typing: Any, address: Any, like: Any) -> Any:
    """The memory at an integer `address`, as numbers of the type of `like`."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(sig.return_type))

    return types.CPointer(like)(types.intp, like), lower


@intrinsic
def integers(typing: Any, job: Any) -> Any:
    """The integer arguments of a job (see `threads`)."""
    result = types.CPointer(types.int64)

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.gep(builder.bitcast(args[0], context.get_value_type(result)), [_INT32(SCALAR_WORDS + 2)])

    return result(job), lower


@intrinsic
def claim(typing: Any, arguments: Any) -> Any:
    """Take the next item of the job whose `integers` these are; −1 once all are taken."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        counter, count = (builder.gep(args[0], [_INT32(offset)]) for offset in (-2, -1))
        item = builder.atomic_rmw("add", counter, ir.IntType(64)(1), "monotonic")
        return builder.select(builder.icmp_signed("<", item, builder.load(count)), item, item.type(-1))

    return types.int64(arguments), lower


@intrinsic
def call(typing: Any, function: Any, job: Any) -> Any:
    """Run the kernel at the address `function` on `job`, in this thread."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [args[1].type])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [args[1]])

    return types.void(types.int64, job), lower


@intrinsic
def advance(typing: Any, memory: Any, offset: Any) -> Any:
    """The pointer `offset` numbers further on."""
    return memory(memory, types.intp), lambda _, builder, sig, args: builder.gep(args[0], [args[1]])


@intrinsic
def lanes(typing: Any, like: Any) -> Any:
    """How many numbers of the type of `like` a vector holds."""
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, _Vector(like).lanes)


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    """A vector of zeros of the type of `like`."""
    vector = _Vector(like)
    return vector(like), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum of a vector's lanes, in an order that is the same on every processor."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        value = args[0]
        width = x.lanes
        while width > 1:
            width //= 2
            halves = (_indices(range(start, start + width)) for start in (0, width))
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in halves))
        return builder.extract_element(value, _INT32(0))

    return x.dtype(x), lower


def _address(builder: Any, memory: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(memory, [offset]), kind.as_pointer())


@intrinsic
def load(typing: Any, memory: Any, offset: Any) -> Any:
    """A whole vector."""
    vector = _Vector(memory.dtype)

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        return builder.load(_address(builder, args[0], args[1], kind), align=4, typ=kind)

    return vector(memory, types.intp), lower


@intrinsic
def store(typing: Any, memory: Any, offset: Any, x: Any) -> Any:
    """Write a whole vector."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        builder.store(args[2], _address(builder, args[0], args[1], args[2].type), align=4)

    return types.void(memory, types.intp, x), lower


@intrinsic
def gather(typing: Any, memory: Any, offsets: Any) -> Any:
    """The numbers at `offsets`, a vector of whole numbers."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        places = builder.fptosi(args[1], ir.VectorType(_INT32, offsets.lanes))
        value = args[1].type(None)
        for lane in map(_INT32, range(offsets.lanes)):
            number = builder.load(builder.gep(args[0], [builder.extract_element(places, lane)]))
            value = builder.insert_element(value, number, lane)
        return value

    return offsets(memory, offsets), lower


@intrinsic
def is_below(typing: Any, x: Any, y: Any) -> Any:
    """1 in the lanes where x < y, and 0 in the others."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.uitofp(builder.fcmp_ordered("<", *args), args[0].type)

    return x(x, y), lower


def _mask(builder: Any, count: Any, width: int, repeat: int) -> Any:
    limit = _broadcast(builder, builder.trunc(count, _INT32), width * repeat)
    return builder.icmp_signed("<", _indices(lane // repeat for lane in range(width * repeat)), limit)


def _is_whole(builder: Any, count: Any, width: int) -> Any:
    """A branch on whether `count` fills a vector. Without AVX-512, a mask makes a load or a store much slower."""
    return builder.if_else(builder.icmp_signed(">=", count, count.type(width)), likely=True)


def _masked_load(context: Any, builder: Any, args: Any, vector: _Vector, repeat: int) -> Any:
    kind = ir.VectorType(context.get_value_type(vector.dtype), vector.lanes * repeat)
    address = _address(builder, args[0], args[1], kind)
    result = cgutils.alloca_once(builder, kind)
    with _is_whole(builder, args[2], vector.lanes) as (whole, part):
        with whole:
            builder.store(builder.load(address, align=4, typ=kind), result)
        with part:
            mask = _mask(builder, args[2], vector.lanes, repeat)
            builder.store(
                _call(builder, "masked.load", kind, kind, [address, _INT32(4), mask, kind(None)], ".p0"), result
            )
    return builder.load(result)


def _masked_store(builder: Any, args: Any, value: Any, repeat: int) -> None:
    address = _address(builder, args[0], args[1], value.type)
    width = value.type.count // repeat
    with _is_whole(builder, args[2], width) as (whole, part):
        with whole:
            builder.store(value, address, align=4)
        with part:
            mask = _mask(builder, args[2], width, repeat)
            _call(builder, "masked.store", value.type, ir.VoidType(), [value, address, _INT32(4), mask], ".p0")


@intrinsic
def load_real(typing: Any, memory: Any, offset: Any, count: Any) -> Any:
    """At most `count` numbers; the other lanes are zero and their memory is not touched."""
    vector = _Vector(memory.dtype)

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _masked_load(context, builder, args, vector, 1)

    return vector(memory, types.intp, types.intp), lower


@intrinsic
def store_real(typing: Any, memory: Any, offset: Any, count: Any, x: Any) -> Any:
    """Write at most `count` lanes."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        _masked_store(builder, args, args[3], 1)

    return types.void(memory, types.intp, types.intp, x), lower


@intrinsic
def load_complex(typing: Any, memory: Any, offset: Any, count: Any) -> Any:
    """At most `count` interleaved complex numbers, as (real, imaginary) vectors."""
    vector = _Vector(memory.dtype)

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        both = _masked_load(context, builder, args, vector, 2)
        parts = [builder.shuffle_vector(both, both, _indices(range(i, 2 * vector.lanes, 2))) for i in (0, 1)]
        return context.make_tuple(builder, sig.return_type, parts)

    return types.UniTuple(vector, 2)(memory, types.intp, types.intp), lower


@intrinsic
def store_complex(typing: Any, memory: Any, offset: Any, count: Any, re: Any, im: Any) -> Any:
    """Write at most `count` lanes as interleaved complex numbers."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> None:
        order = _indices(lane // 2 + lane % 2 * re.lanes for lane in range(2 * re.lanes))
        _masked_store(builder, args, builder.shuffle_vector(args[3], args[4], order), 2)

    return types.void(memory, types.intp, types.intp, re, im), lower


def polynomial(single: Sequence[float], double: Sequence[float]) -> Any:
    """A function that evaluates a polynomial (lowest power first) with the coefficients of its precision."""

    def define(typing: Any, x: Any) -> Any:
        def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            terms = [args[0].type([c] * x.lanes) for c in (single if x.dtype.bitwidth == 32 else double)]
            value = terms.pop()
            for term in reversed(terms):
                product = builder.fmul(value, args[0], flags=["contract"])
                value = builder.fadd(product, term, flags=["contract"])
            return value

        return x(x), lower

    return intrinsic(define)
