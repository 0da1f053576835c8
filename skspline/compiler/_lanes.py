"""An explicit SIMD vector type for Numba, which holds LANES numbers in registers.

LLVM's loop vectoriser cannot hold a running vector sum in registers across an outer loop, which
makes small dense kernels several times slower than they need be. Each function here generates the
code of the intrinsic of the same name, which the end of the module defines.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from skspline.utils._typing import Array

# A vector fills two registers of AVX-512, four of AVX2 or eight of NEON, whose independent
# operations hide the latency. Three running sums and an operand still fit in the registers of each.
LANES = 16

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def aligned_zeros(*shape: int) -> Array:
    """Return an array of zeros that starts on a cache line."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + math.prod(shape)].reshape(shape)


class _LanesType(types.Type):
    """The Numba type of a vector."""

    def __init__(self) -> None:
        super().__init__(name="skspline.Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """The data model that stores a vector as an LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return a pointer to the vector that starts at an index of an array."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    parts = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type)
    index = [context.cast(builder, part, kind, types.intp) for part, kind in parts]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def shuffle(builder: Any, vector: Any, positions: Sequence[int], other: Any = None) -> Any:
    """Generate a vector of some elements of `vector`, which `other` continues if it is given."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(positions)), list(positions))
    return builder.shuffle_vector(vector, vector if other is None else other, mask)


def _load(typing_context: Any, array: Any, index: Any) -> Any:
    """Load the elements of `array` from `index` onwards along the last axis."""
    return _lanes(array, index), lambda *call: call[1].load(_pointer(*call), align=8)


def _store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a vector in `array` from `index` onwards along the last axis."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, _lanes), generate


def broadcast(builder: Any, value: Any) -> Any:
    """Generate a vector with a number in every lane. A vector is left as it is."""
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return shuffle(builder, builder.insert_element(empty, value, ir.IntType(32)(0)), [0] * LANES)


def _splat(typing_context: Any, value: Any) -> Any:
    """Copy one number into every lane."""
    return _lanes(types.float64), lambda *call: broadcast(call[1], call[3][0])


def _total(typing_context: Any, value: Any) -> Any:
    """Sum the lanes, by adding halves."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, width = arguments[0], LANES
        while width := width // 2:
            halves = (shuffle(builder, vector, range(i, i + width)) for i in (0, width))
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_lanes), generate


def _unary(name: str) -> Any:
    """Return the signature and generator that apply a named LLVM function to every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"),
            arguments,
        )

    return _lanes(_lanes), generate


def _sqrt(typing_context: Any, value: Any) -> Any:
    return _unary("sqrt")


def _absolute(typing_context: Any, value: Any) -> Any:
    return _unary("fabs")


def _selection(types_in: tuple[Any, ...], positions: tuple[int, int, int, int]) -> Any:
    """Return the signature and generator of `c if a < b else d` in each lane.

    `positions` says which argument each of the four is. Any of them may be a single number.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (broadcast(builder, arguments[i]) for i in positions)
        return builder.select(builder.fcmp_ordered("<", a, b), c, d)

    return _lanes(*(kind if kind == _lanes else types.float64 for kind in types_in)), generate


def _where_less(typing_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return _selection((a, b, then, otherwise), (0, 1, 2, 3))


def _minimum(typing_context: Any, a: Any, b: Any) -> Any:
    return _selection((a, b), (0, 1, 0, 1))


def _maximum(typing_context: Any, a: Any, b: Any) -> Any:
    return _selection((a, b), (1, 0, 0, 1))


def _any_less(typing_context: Any, a: Any, b: Any) -> Any:
    """Return whether a < b in any lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_lanes, _lanes), generate


def _tagged(typing_context: Any, value: Any, mask: Any, tag: Any) -> Any:
    """Keep the bits of each lane that are set in `mask`, and set those of `tag`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kept, added = (broadcast(builder, integer) for integer in arguments[1:])
        bits = builder.and_(builder.bitcast(arguments[0], kept.type), kept)
        return builder.bitcast(builder.or_(bits, added), _VECTOR)

    return _lanes(_lanes, types.int64, types.int64), generate


def _define(function: Callable[..., Any], instruction: str) -> None:
    """Define an arithmetic operator on vectors. Either operand may be a single number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [broadcast(builder, x) for x in arguments]
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    pairs = [(_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes)]
    type_callable(function)(lambda context: lambda a, b: _lanes if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(function, *pair)(generate)


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
splat: Any = intrinsic(_splat)
sqrt: Any = intrinsic(_sqrt)
absolute: Any = intrinsic(_absolute)
where_less: Any = intrinsic(_where_less)
minimum: Any = intrinsic(_minimum)
maximum: Any = intrinsic(_maximum)
any_less: Any = intrinsic(_any_less)
tagged: Any = intrinsic(_tagged)
total: Any = intrinsic(_total)
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
