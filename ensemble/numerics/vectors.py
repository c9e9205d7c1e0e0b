"""Vector (SIMD) arithmetic for kernels, where numba's compiler, LLVM, does not vectorise a loop well by itself.

A vector holds eight doubles or eight 64-bit words, its lanes. Each lane follows plain IEEE arithmetic, and LLVM splits
the vector to fit the processor's registers, so all processors give the same bits.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
# The number of doubles that `scratch` has room for. They fit in the CPU's first-level cache.
SCRATCH = 512

_DOUBLE = ir.DoubleType()
_WORD = ir.IntType(64)
_INDEX = ir.IntType(32)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, lane: Any) -> None:
        super().__init__(name)
        self.lowered = ir.VectorType(lane, LANES)


register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.lowered))
_DOUBLES = _Vector("eight_doubles", _DOUBLE)
_WORDS = _Vector("eight_words", _WORD)


def _shuffle(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), list(lanes)))


def _spread(builder: Any, value: Any) -> Any:
    """Turn a number into a vector of eight copies. A vector is returned as it is."""
    if isinstance(value.type, ir.VectorType):
        return value
    vector = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, _INDEX(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _define(operation: Any, kind: _Vector, instruction: str) -> None:
    numbers = (types.float64,) if kind is _DOUBLES else (types.int64, types.uint64)

    def generate(_: Any, builder: Any, __: Any, arguments: list[Any]) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, value) for value in arguments))

    pairs = [(kind, kind), *((kind, number) for number in numbers), *((number, kind) for number in numbers)]
    for pair in pairs:
        lower_builtin(operation, *pair)(generate)
    type_callable(operation)(lambda _: lambda a, b: kind if (a, b) in pairs else None)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _DOUBLES, _instruction)
for _name in ("add", "sub", "mul", "and_", "or_", "xor", "lshift", "rshift"):
    _define(getattr(operator, _name), _WORDS, {"lshift": "shl", "rshift": "lshr"}.get(_name, _name))


def _primitive(signature: Callable[..., Any], generate: Callable[..., Any]) -> Any:
    """Define a function for kernels. `signature` gives its types from its arguments', and `generate` emits its code."""

    def lowering(context: Any, builder: Any, types_of_call: Any, arguments: list[Any]) -> Any:
        result = generate(builder, *cgutils.unpack_tuple(builder, arguments[0]))
        return context.make_tuple(builder, types_of_call.return_type, result) if isinstance(result, list) else result

    def typing(_: Any, *kinds: Any) -> Any:
        types_of_call = signature(*map(types.unliteral, kinds))
        return types_of_call.return_type(types.StarArgTuple.from_types(types_of_call.args)), lowering

    return intrinsic(typing)


def _library(name: str) -> Callable[..., Any]:
    def generate(builder: Any, *arguments: Any) -> Any:
        if any(isinstance(value.type, ir.VectorType) for value in arguments):
            arguments = tuple(_spread(builder, value) for value in arguments)
        kind = ir.FunctionType(arguments[0].type, [value.type for value in arguments])
        suffix = "f64" if arguments[0].type == _DOUBLE else "v8f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), arguments)

    return generate


def _load(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(pointer, [index]), _DOUBLES.lowered.as_pointer()), align=8)


def _store(builder: Any, pointer: Any, index: Any, count: Any, value: Any) -> None:
    target = builder.gep(pointer, [index])
    with builder.if_else(builder.icmp_signed("<", count, _WORD(LANES)), likely=False) as (some, every):
        with some, builder.if_then(builder.icmp_signed(">", count, _WORD(0))):
            cgutils.raw_memcpy(builder, target, cgutils.alloca_once_value(builder, value), count, 8)
        with every:
            builder.store(value, builder.bitcast(target, value.type.as_pointer()), align=8)


def _zip(builder: Any, a: Any, b: Any) -> list[Any]:
    return [_shuffle(builder, a, b, (first + k // 2 + k % 2 * LANES for k in range(LANES))) for first in (0, 4)]


def _load_transposed(builder: Any, pointer: Any, index: Any, stride: Any) -> list[Any]:
    rows = [_load(builder, pointer, builder.add(index, builder.mul(stride, _WORD(row)))) for row in range(LANES)]
    for bit in (1, 2, 4):  # swap the blocks off the diagonal, of one, two and four lanes
        lower = [k - bit + LANES if k & bit else k for k in range(LANES)]
        rows = [
            _shuffle(builder, rows[row & ~bit], rows[row | bit], (k + (row & bit) for k in lower))
            for row in range(LANES)
        ]
    return rows


def _prefetch(builder: Any, pointer: Any, index: Any) -> None:
    place = builder.bitcast(builder.gep(pointer, [index]), ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [place.type, _INDEX, _INDEX, _INDEX])
    call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(call, [place, _INDEX(0), _INDEX(2), _INDEX(1)])  # data to be read, into the second-level cache


@intrinsic  # type: ignore[untyped-decorator]
def address(_: Any, array: Any) -> Any:
    """A pointer to a contiguous array, which must outlive it. Passing it on is cheaper than passing the array."""

    def generate(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic  # type: ignore[untyped-decorator]
def scratch(_: Any) -> Any:
    """A pointer to aligned temporary memory on the stack, for `SCRATCH` doubles and one more vector."""

    def generate(_: Any, builder: Any, *__: Any) -> Any:
        memory = cgutils.alloca_once(builder, _DOUBLES.lowered, SCRATCH // LANES + 1)
        return builder.bitcast(memory, _DOUBLE.as_pointer())

    return types.CPointer(types.float64)(), generate


# load(address, index) and store(address, index, count, vector), of the first `count` lanes. Neither checks bounds.
load = _primitive(lambda pointer, _: _DOUBLES(pointer, types.int64), _load)
store = _primitive(lambda pointer, *_: types.void(pointer, types.int64, types.int64, _DOUBLES), _store)
# a b + c with one rounding, of numbers or vectors.
fma = _primitive(lambda *kinds: (_DOUBLES if _DOUBLES in kinds else types.float64)(*kinds), _library("fma"))
root = _primitive(lambda kind: kind(kind), _library("sqrt"))
filled = _primitive(lambda kind: (_DOUBLES if kind == types.float64 else _WORDS)(kind), _spread)
lane_numbers = _primitive(
    lambda _: _WORDS(types.int64),
    lambda builder, first: builder.add(_spread(builder, first), ir.Constant(_WORDS.lowered, list(range(LANES)))),
)
as_doubles = _primitive(_DOUBLES, lambda builder, words: builder.bitcast(words, _DOUBLES.lowered))
as_words = _primitive(_WORDS, lambda builder, doubles: builder.bitcast(doubles, _WORDS.lowered))
# Two vectors with the lanes a0, b0, a1, b1 and so on.
zipped = _primitive(types.UniTuple(_DOUBLES, 2), _zip)
# load_transposed(address, index, stride): the columns of eight vectors that lie `stride` apart.
load_transposed = _primitive(
    lambda pointer, *_: types.UniTuple(_DOUBLES, LANES)(pointer, types.int64, types.int64), _load_transposed
)
# prefetch(address, index) asks for memory that will be read soon. Any index is safe.
prefetch = _primitive(lambda pointer, _: types.void(pointer, types.int64), _prefetch)
