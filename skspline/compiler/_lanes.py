"""An explicit SIMD vector type for Numba, which holds LANES numbers in registers.

LLVM's loop vectoriser cannot hold a running vector sum in registers across an outer loop, which
makes small dense kernels several times slower than they need be. Each function here generates the
code of the intrinsic of the same name, which the end of the module defines.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# A vector spans several registers, so that their independent operations hide the latency.
LANES = 32

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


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


def _shuffle(builder: Any, vector: Any, positions: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(positions)), positions)
    return builder.shuffle_vector(vector, vector, mask)


def _load(typing_context: Any, array: Any, index: Any) -> Any:
    """Load the elements of `array` from `index` onwards along the last axis."""
    return _lanes(array, index), lambda *call: call[1].load(_pointer(*call), align=8)


def _store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a vector in `array` from `index` onwards along the last axis."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, _lanes), generate


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * LANES)


def _splat(typing_context: Any, value: Any) -> Any:
    """Copy one number into every lane."""
    return _lanes(types.float64), lambda *call: _broadcast(call[1], call[3][0])


def _total(typing_context: Any, value: Any) -> Any:
    """Sum the lanes, by adding halves."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, width = arguments[0], LANES
        while width := width // 2:
            halves = (_shuffle(builder, vector, list(range(i, i + width))) for i in (0, width))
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


def _clip(typing_context: Any, value: Any) -> Any:
    """Clip every lane to the range from -1 to 1."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for relation, bound in (("<", 1.0), (">", -1.0)):
            limit = ir.Constant(_VECTOR, [bound] * LANES)
            vector = builder.select(builder.fcmp_ordered(relation, vector, limit), vector, limit)
        return vector

    return _lanes(_lanes), generate


def _between(typing_context: Any, value: Any, low: Any, high: Any) -> Any:
    """Return an integer with a bit set for each lane that is strictly between the limits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        above, below = (
            builder.fcmp_ordered(relation, arguments[0], _broadcast(builder, limit))
            for relation, limit in zip("><", arguments[1:])
        )
        bits = builder.bitcast(builder.and_(above, below), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_lanes, types.float64, types.float64), generate


def _lowest_bit(typing_context: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set."""
    return types.int64(types.int64), lambda *call: call[1].cttz(call[3][0], cgutils.true_bit)


def _define(function: Callable[..., Any], instruction: str) -> None:
    """Define an arithmetic operator on vectors. Either operand may be a single number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [x if x.type == _VECTOR else _broadcast(builder, x) for x in arguments]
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
clip: Any = intrinsic(_clip)
between: Any = intrinsic(_between)
lowest_bit: Any = intrinsic(_lowest_bit)
total: Any = intrinsic(_total)
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
