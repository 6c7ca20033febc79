"""Load and store consecutive elements of a flat float64 array, and solve linear recurrences."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hpcsim.compiled.lanes import DOUBLES, INTEGERS, LANES, MASK, address, broadcast, call, shuffle

_INT32 = ir.IntType(32)
_MASKED = f"llvm.masked.{{}}.v{LANES}f64.p0"


def _start(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start = address(context, builder, signature.args[0], values[0], values[1])
    return builder.bitcast(start, DOUBLES.vector.as_pointer())


def _mask(context: Any, builder: Any, count: Any) -> Any:
    counts = broadcast(context, builder, count, types.intp, INTEGERS)
    return builder.icmp_signed("<", INTEGERS.vector(list(range(LANES))), counts)


@intrinsic
def first_lanes(_: Any, count: Any) -> Any:
    """Return the mask of the first `count` lanes."""
    return MASK(types.intp), lambda context, builder, _, values: _mask(context, builder, *values)


@intrinsic
def load_one(_: Any, array: Any, index: Any) -> Any:
    """Read one element, without the test for a negative index."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(address(context, builder, array, *values))

    return types.float64(array, types.intp), lower


@intrinsic
def load_from(_: Any, array: Any, index: Any) -> Any:
    """Read LANES elements, from an index on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_start(context, builder, signature, values), align=8)

    return DOUBLES(array, types.intp), lower


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Read at most `count` elements, from an index on. The other lanes are zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = _start(context, builder, signature, values)
        mask = _mask(context, builder, values[2])
        name, vector = _MASKED.format("load"), DOUBLES.vector
        return call(builder, name, vector, start, _INT32(8), mask, vector(None))

    return DOUBLES(array, types.intp, types.intp), lower


@intrinsic
def store_first(_: Any, array: Any, index: Any, lanes: Any, count: Any) -> Any:
    """Overwrite at most `count` elements, from an index on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = _start(context, builder, signature, values)
        mask = _mask(context, builder, values[3])
        call(builder, _MASKED.format("store"), ir.VoidType(), values[2], start, _INT32(8), mask)

    return types.void(array, types.intp, DOUBLES, types.intp), lower


def _recurrence(builder: Any, terms: Any, factors: Any, starts: Any, sense: int) -> Any:
    """Emit the solution of value[i] = term[i] + factor[i] * value[i - sense], as a prefix scan."""

    def add_product(term: Any, factor: Any, value: Any) -> Any:
        product = builder.fmul(factor, value, flags=["contract"])
        return builder.fadd(term, product, flags=["contract"])

    zeros, ones = DOUBLES.vector(None), DOUBLES.vector([1.0] * LANES)
    for power in range(LANES.bit_length() - 1):
        places = (lane - sense * 2**power for lane in range(LANES))
        before = [place if 0 <= place < LANES else LANES for place in places]
        terms = add_product(terms, factors, shuffle(builder, terms, zeros, before))
        factors = builder.fmul(factors, shuffle(builder, factors, ones, before))
    return add_product(terms, factors, starts)


def _recurrence_intrinsic(sense: int) -> Any:
    result = types.Tuple((DOUBLES, types.float64))

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        starts = broadcast(context, builder, values[2], types.float64, DOUBLES)
        lanes = _recurrence(builder, values[0], values[1], starts, sense)
        end = builder.extract_element(lanes, _INT32((LANES - 1) * (sense > 0)))
        return context.make_tuple(builder, result, (lanes, end))

    return result(DOUBLES, DOUBLES, types.float64), lower


@intrinsic
def recur_upwards(_: Any, terms: Any, factors: Any, start: Any) -> Any:
    """Solve value[i] = term[i] + factor[i] * value[i - 1]; return all values and the last one.

    `start` is the value before lane 0.
    """
    return _recurrence_intrinsic(1)


@intrinsic
def recur_downwards(_: Any, terms: Any, factors: Any, start: Any) -> Any:
    """Do the same as `recur_upwards`, but from the last lane to the first."""
    return _recurrence_intrinsic(-1)
