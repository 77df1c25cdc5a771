"""A numba type for 32 floats that are computed side by side.

With it a kernel reads like the scalar formula, yet keeps its running sums in vector registers,
which the auto-vectoriser cannot do when the number of terms is known only at run time. LLVM splits
the 32 lanes to suit the processor.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 32

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.IntType(WIDTH)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_lanes = _Lanes("Lanes")
# A comparison gives an ordinary integer with one bit to a lane, so `if`, `&` and `|` work on it.
_mask = types.int64


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """Lanes as they are, or a number copied into every lane."""
    if numba_type == _lanes:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(symbol: Any, result: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Teach numba a binary operator on lanes, where one side may be a plain number."""

    @type_callable(symbol)  # type: ignore[untyped-decorator]
    def infer(context: Any) -> Any:
        return lambda left, right: result if _lanes in (left, right) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(
            builder, *(_vector(context, builder, *x) for x in zip(values, signature.args, strict=True))
        )

    for operands in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
        lower_builtin(symbol, *operands)(generate)


def _arithmetic(instruction: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


def _comparison(sign: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.zext(
        builder.bitcast(builder.fcmp_ordered(sign, a, b), _BITS), ir.IntType(64)
    )


_define(operator.add, _lanes, _arithmetic("fadd"))
_define(operator.sub, _lanes, _arithmetic("fsub"))
_define(operator.mul, _lanes, _arithmetic("fmul"))
_define(operator.truediv, _lanes, _arithmetic("fdiv"))
_define(operator.lt, _mask, _comparison("<"))
_define(operator.gt, _mask, _comparison(">"))
_define(operator.eq, _mask, _comparison("=="))
_define(operator.ne, _mask, _comparison("!="))


def _operation(define: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(define)  # type: ignore[no-any-return]


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, values[0])
    first = builder.gep(array.data, [builder.mul(values[1], values[1].type(WIDTH))])
    return builder.bitcast(first, ir.VectorType(context.get_data_type(array_type.dtype), WIDTH).as_pointer())


@_operation
def load(typer: Any, array: Any, row: Any) -> Any:
    """Row `row` of a C-ordered array, taken as rows of `WIDTH` numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(_address(context, builder, signature, values), align=4)
        return loaded if array.dtype == types.float64 else builder.sitofp(loaded, _FLOATS)

    return _lanes(array, types.intp), generate


@_operation
def store(typer: Any, array: Any, row: Any, lanes: Any) -> Any:
    """The reverse of `load`, for an array of floats."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, types.intp, lanes), generate


@_operation
def splat(typer: Any, number: Any) -> Any:
    """The number in every lane."""
    return _lanes(number), lambda context, builder, _, values: _vector(context, builder, values[0], number)


@_operation
def where(typer: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes whose bit is set, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.trunc(values[0], _BITS), ir.VectorType(ir.IntType(1), WIDTH))
        return builder.select(
            bits,
            _vector(context, builder, values[1], chosen),
            _vector(context, builder, values[2], otherwise),
        )

    return _lanes(_mask, chosen, otherwise), generate


@_operation
def lane(typer: Any, lanes: Any, index: Any) -> Any:
    """The number in one lane."""
    return types.float64(lanes, types.intp), lambda context, builder, _, values: builder.extract_element(
        *values
    )


@_operation
def lowest_lane(typer: Any, mask: Any) -> Any:
    """The first lane whose bit is set."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(_mask), generate


@_operation
def split_exponent(typer: Any, lanes: Any) -> Any:
    """Positive numbers as (m, e), with x = m * 2**e and m between √½ and √2."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), WIDTH)
        root_half, places = integers([0x3FE6A09E667F3BCD] * WIDTH), integers([52] * WIDTH)
        bits = builder.bitcast(values[0], integers)
        exponent = builder.ashr(builder.sub(bits, root_half), places)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, places)), _FLOATS)
        short = builder.trunc(exponent, ir.VectorType(ir.IntType(32), WIDTH))
        return context.make_tuple(builder, signature.return_type, [mantissa, builder.sitofp(short, _FLOATS)])

    return types.UniTuple(_lanes, 2)(lanes), generate
