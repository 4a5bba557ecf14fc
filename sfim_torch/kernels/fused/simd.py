"""A 512-bit vector type and raw pointers for Numba.

Numba's auto-vectorizer gives up on loops with several accumulators, so the kernels state their
vectors outright. LLVM lowers them to whatever the processor has (AVX-512, AVX2, NEON).
All offsets count real numbers, so a complex number takes two.

Kernels run on torch's OpenMP threads on Linux and on a thread pool elsewhere, never on Numba's pool, which resets
torch's thread count.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

VECTOR_BYTES = 64
SCALAR_WORDS = 4  # a job begins with this many 8-byte words for its scalars
_FIRST_ARGUMENT = SCALAR_WORDS + 2  # behind the next item and the number of items
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)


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


def _call_llvm(builder: Any, name: str, vector: Any, result: Any, args: list[Any], suffix: str = "") -> Any:
    bits = 32 if vector.element == ir.FloatType() else 64
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{vector.count}f{bits}{suffix}")
    return builder.call(function, args)


def _define_operator(instruction: str, function: Callable[..., Any]) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        return lambda a, b: next((t for t in (a, b) if isinstance(t, _Vector)), None)

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        left = _as_vector(context, builder, args[0], sig.args[0], sig.return_type)
        right = _as_vector(context, builder, args[1], sig.args[1], sig.return_type)
        return getattr(builder, instruction)(left, right, flags=["contract"])

    for operands in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *operands)(lower)


_define_operator("fadd", operator.add)
_define_operator("fsub", operator.sub)
_define_operator("fmul", operator.mul)
_define_operator("fdiv", operator.truediv)


def _primitive(result: Callable[..., Any]) -> Callable[..., Any]:
    """Let kernels call a function that writes LLVM instructions. They leave out its first argument, the `builder`.

    `result` gives the type of its value from the types of its arguments.
    """

    def define(write: Callable[..., Any]) -> Any:
        @functools.wraps(write)
        def typed(typing: Any, *given: Any) -> Any:
            return result(*given)(*given), lambda context, builder, signature, values: write(builder, *values)

        return intrinsic(typed)

    return define


_gives_nothing = _primitive(lambda *_: types.void)
_gives_first_type = _primitive(lambda first, *_: first)
_gives_vector = _primitive(lambda memory, *_: _Vector(memory.dtype))


def _vector_of(number: Any, repeat: int = 1) -> Any:
    """LLVM's type for `repeat` vectors of the type `number`."""
    return ir.VectorType(number, repeat * VECTOR_BYTES // (4 if number == ir.FloatType() else 8))


@_gives_first_type
def sqrt(builder: Any, x: Any) -> Any:
    return _call_llvm(builder, "sqrt", x.type, x.type, [x])


@_gives_first_type
def rint(builder: Any, x: Any) -> Any:
    return _call_llvm(builder, "rint", x.type, x.type, [x])


@_gives_first_type
def is_below(builder: Any, x: Any, y: Any) -> Any:
    """1 in the lanes where x < y, and 0 in the others."""
    return builder.uitofp(builder.fcmp_ordered("<", x, y), x.type)


@_primitive(lambda like: types.intp)
def lanes(builder: Any, like: Any) -> Any:
    """How many numbers of the type of `like` a vector holds."""
    return _INT64(_vector_of(like.type).count)


@_primitive(_Vector)
def zeros(builder: Any, like: Any) -> Any:
    """A vector of zeros of the type of `like`."""
    return _vector_of(like.type)(None)


@_primitive(lambda x: x.dtype)
def total(builder: Any, x: Any) -> Any:
    """The sum of a vector's lanes, in an order that is the same on every processor."""
    while x.type.count > 1:
        half = x.type.count // 2
        low = builder.shuffle_vector(x, x, _indices(range(half)))
        high = builder.shuffle_vector(x, x, _indices(range(half, 2 * half)))
        x = builder.fadd(low, high)
    return builder.extract_element(x, _INT32(0))


def polynomial(single: Sequence[float], double: Sequence[float]) -> Any:
    """A function that evaluates a polynomial (lowest power first) with the coefficients of its precision."""

    def evaluate(builder: Any, x: Any) -> Any:
        terms = [x.type([c] * x.type.count) for c in (single if x.type.element == ir.FloatType() else double)]
        value = terms.pop()
        for term in reversed(terms):
            value = builder.fadd(builder.fmul(value, x, flags=["contract"]), term, flags=["contract"])
        return value

    return _gives_first_type(evaluate)


@_primitive(lambda address, like: types.CPointer(like))
def pointer(builder: Any, address: Any, like: Any) -> Any:
    """The memory at an integer `address`, as numbers of the type of `like`."""
    return builder.inttoptr(address, like.type.as_pointer())


@_primitive(lambda memory: types.CPointer(types.complex64 if memory.dtype == types.float32 else types.complex128))
def as_complex(builder: Any, memory: Any) -> Any:
    """The same memory, to be read and written one complex number at a time."""
    return builder.bitcast(memory, ir.LiteralStructType([memory.type.pointee] * 2).as_pointer())


@_primitive(lambda memory: types.boolean)
def is_given(builder: Any, memory: Any) -> Any:
    """Whether a tensor is there. One that is absent has the address 0."""
    return cgutils.is_not_null(builder, memory)


@_gives_first_type
def advance(builder: Any, memory: Any, offset: Any) -> Any:
    """The pointer `offset` numbers further on."""
    return builder.gep(memory, [offset])


def _address(builder: Any, memory: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(memory, [offset]), kind.as_pointer())


@_gives_vector
def load(builder: Any, memory: Any, offset: Any) -> Any:
    """A whole vector."""
    kind = _vector_of(memory.type.pointee)
    return builder.load(_address(builder, memory, offset, kind), align=4, typ=kind)


@_gives_nothing
def store(builder: Any, memory: Any, offset: Any, x: Any) -> None:
    """Write a whole vector."""
    builder.store(x, _address(builder, memory, offset, x.type), align=4)


@_gives_vector
def gather(builder: Any, memory: Any, offsets: Any) -> Any:
    """The numbers at `offsets`, a vector of whole numbers."""
    places = builder.fptosi(offsets, ir.VectorType(_INT32, offsets.type.count))
    value = offsets.type(None)
    for lane in map(_INT32, range(offsets.type.count)):
        number = builder.load(builder.gep(memory, [builder.extract_element(places, lane)]))
        value = builder.insert_element(value, number, lane)
    return value


def _mask(builder: Any, count: Any, width: int, repeat: int) -> Any:
    limit = _broadcast(builder, builder.trunc(count, _INT32), width)
    return builder.icmp_signed("<", _indices(lane // repeat for lane in range(width)), limit)


def _is_whole(builder: Any, count: Any, width: int) -> Any:
    """A branch on whether `count` fills a vector. Without AVX-512, a mask makes a load or a store much slower."""
    return builder.if_else(builder.icmp_signed(">=", count, count.type(width)), likely=True)


def _masked_load(builder: Any, memory: Any, offset: Any, count: Any, repeat: int) -> Any:
    kind = _vector_of(memory.type.pointee, repeat)
    address = _address(builder, memory, offset, kind)
    result = cgutils.alloca_once(builder, kind)
    with _is_whole(builder, count, kind.count // repeat) as (whole, part):
        with whole:
            builder.store(builder.load(address, align=4, typ=kind), result)
        with part:
            mask = _mask(builder, count, kind.count, repeat)
            loaded = _call_llvm(builder, "masked.load", kind, kind, [address, _INT32(4), mask, kind(None)], ".p0")
            builder.store(loaded, result)
    return builder.load(result)


def _masked_store(builder: Any, memory: Any, offset: Any, count: Any, x: Any, repeat: int) -> None:
    address = _address(builder, memory, offset, x.type)
    with _is_whole(builder, count, x.type.count // repeat) as (whole, part):
        with whole:
            builder.store(x, address, align=4)
        with part:
            mask = _mask(builder, count, x.type.count, repeat)
            _call_llvm(builder, "masked.store", x.type, ir.VoidType(), [x, address, _INT32(4), mask], ".p0")


@_gives_vector
def load_real(builder: Any, memory: Any, offset: Any, count: Any) -> Any:
    """At most `count` numbers; the other lanes are zero and their memory is not touched."""
    return _masked_load(builder, memory, offset, count, repeat=1)


@_gives_nothing
def store_real(builder: Any, memory: Any, offset: Any, count: Any, x: Any) -> None:
    """Write at most `count` lanes."""
    _masked_store(builder, memory, offset, count, x, repeat=1)


@_primitive(lambda memory, *_: types.UniTuple(_Vector(memory.dtype), 2))
def load_complex(builder: Any, memory: Any, offset: Any, count: Any) -> Any:
    """At most `count` interleaved complex numbers, as (real, imaginary) vectors."""
    both = _masked_load(builder, memory, offset, count, repeat=2)
    parts = [builder.shuffle_vector(both, both, _indices(range(first, both.type.count, 2))) for first in (0, 1)]
    return cgutils.pack_array(builder, parts)


@_gives_nothing
def store_complex(builder: Any, memory: Any, offset: Any, count: Any, z: Any) -> None:
    """Write at most `count` lanes of the (real, imaginary) vectors `z` as interleaved complex numbers."""
    re, im = cgutils.unpack_tuple(builder, z, 2)
    order = _indices(lane // 2 + lane % 2 * re.type.count for lane in range(2 * re.type.count))
    _masked_store(builder, memory, offset, count, builder.shuffle_vector(re, im, order), repeat=2)


def _word(builder: Any, job: Any, place: int) -> Any:
    """The address of one of a job's 8-byte words (see `threads`)."""
    return builder.gep(builder.bitcast(job, _INT64.as_pointer()), [_INT32(place)])


@_primitive(lambda job: types.CPointer(types.int64))
def integers(builder: Any, job: Any) -> Any:
    """A pointer to the job's arguments, which are sizes and addresses."""
    return _word(builder, job, _FIRST_ARGUMENT)


def _tuple_of_arguments(kind: Any, first: int, count: int, *given: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = [_word(builder, values[0], _FIRST_ARGUMENT + first + i) for i in range(count)]
        as_kind = context.get_value_type(kind).as_pointer()
        return cgutils.pack_array(builder, [builder.load(builder.bitcast(word, as_kind)) for word in words])

    return types.UniTuple(kind, count)(*given), lower


@intrinsic(prefer_literal=True)
def sizes_of(typing: Any, job: Any, count: Any) -> Any:
    """A job's first `count` arguments, as a tuple."""
    return _tuple_of_arguments(types.int64, 0, count.literal_value, job, count)


@intrinsic(prefer_literal=True)
def tensors_of(typing: Any, job: Any, first: Any, count: Any) -> Any:
    """A job's `count` arguments from the place `first` on, as pointers to numbers of its precision."""
    return _tuple_of_arguments(job, first.literal_value, count.literal_value, job, first, count)


class _Items(types.SimpleIteratorType):
    """The type of `claimed_items`. Its value is the job's address."""


register_model(_Items)(models.OpaqueModel)


@lower_builtin("iternext", _Items)
@iternext_impl(RefType.UNTRACKED)
def _claim(context: Any, builder: Any, sig: Any, args: Any, result: Any) -> None:
    item = builder.atomic_rmw("add", _word(builder, args[0], SCALAR_WORDS), _INT64(1), "monotonic")
    count = builder.load(_word(builder, args[0], SCALAR_WORDS + 1))
    result.set_valid(builder.icmp_signed("<", item, count))
    result.yield_(item)


@_primitive(lambda job: _Items("Items", types.int64))
def claimed_items(builder: Any, job: Any) -> Any:
    """For a `for` loop: each turn takes the job's next item that no other thread has taken."""
    return builder.bitcast(job, cgutils.voidptr_t)


@_gives_nothing
def call(builder: Any, function: Any, job: Any) -> None:
    """Run the kernel at the address `function` on `job`, in this thread."""
    kind = ir.FunctionType(ir.VoidType(), [job.type])
    builder.call(builder.inttoptr(function, kind.as_pointer()), [job])
