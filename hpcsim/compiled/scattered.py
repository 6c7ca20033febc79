"""Read and write an array at a different index for each lane.

Plain loads are faster than gather instructions, which microcode fixes have slowed on many
processors. One load reads all four corners of a square. A few shuffles then sort them into lanes.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcsim.compiled.lanes import DOUBLES, INTEGERS, LANES, SINGLES, address, shuffle

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def _lane_indices(builder: Any, indices: Any) -> list[Any]:
    """Return each lane's index. Passing through memory is faster than extracting each lane."""
    slot = cgutils.alloca_once(builder, indices.type)
    builder.store(indices, slot)
    first = builder.bitcast(slot, _INT32.as_pointer())
    # Without a barrier, LLVM would remove the store and the loads.
    barrier = ir.FunctionType(ir.VoidType(), [first.type])
    builder.asm(barrier, "", "r,~{memory}", [first], side_effect=True)
    words = (builder.load(builder.gep(first, [_INT32(lane)])) for lane in range(LANES))
    return [builder.zext(word, _INT64) for word in words]


def _pointer(builder: Any, start: Any, unit: Any, place: Any, content: Any) -> Any:
    moved = builder.gep(builder.bitcast(start, unit.as_pointer()), [place])
    return builder.bitcast(moved, content.as_pointer())


def _joined(builder: Any, vectors: list[Any]) -> Any:
    while len(vectors) > 1:
        order = range(2 * vectors[0].type.count)
        vectors = [
            shuffle(builder, vectors[at], vectors[at + 1], order)
            for at in range(0, len(vectors), 2)
        ]
    return vectors[0]


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose four vectors as 4 × 4 matrices, one for each group of four elements."""

    def merge(first: Any, second: Any, pattern: tuple[int, ...]) -> Any:
        return shuffle(
            builder, first, second, [at + each for at in range(0, LANES, 4) for each in pattern]
        )

    low, high = (
        [
            merge(vectors[at], vectors[at + 1], (side, LANES + side, side + 1, LANES + side + 1))
            for at in (0, 2)
        ]
        for side in (0, 2)
    )
    return [
        merge(pair[0], pair[1], (side, side + 1, LANES + side, LANES + side + 1))
        for pair in (low, high)
        for side in (0, 2)
    ]


@intrinsic
def gather(_: Any, array: Any, index: Any) -> Any:
    """Return array.flat[index], from a float32 array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, loaded = address(context, builder, array, values[0], _INT64(0)), SINGLES.vector(None)
        for lane, place in enumerate(_lane_indices(builder, values[1])):
            value = builder.load(builder.gep(start, [place]))
            loaded = builder.insert_element(loaded, value, _INT32(lane))
        return loaded

    return SINGLES(array, INTEGERS), lower


@intrinsic
def gather_squares(_: Any, pairs: Any, index: Any, offsets: Any) -> Any:
    """Return four vectors for each offset: the pair at index + offset, and the next pair.

    `pairs` is a float32 array whose last axis has length 2. The index is flat over the other axes.
    """
    square, content = types.UniTuple(SINGLES, 4), ir.VectorType(ir.FloatType(), 4)
    result = types.UniTuple(square, len(offsets))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places, squares = _lane_indices(builder, values[1]), []
        for offset in cgutils.unpack_tuple(builder, values[2]):
            start = address(context, builder, pairs, values[0], builder.add(offset, offset))
            loaded = [
                builder.load(_pointer(builder, start, ir.DoubleType(), place, content), align=4)
                for place in places
            ]
            corners = _transposed(builder, [_joined(builder, loaded[at::4]) for at in range(4)])
            squares.append(context.make_tuple(builder, square, corners))
        return context.make_tuple(builder, result, squares)

    return result(pairs, INTEGERS, types.UniTuple(types.intp, len(offsets))), lower


@intrinsic
def add_squares(_: Any, cells: Any, index: Any, corners: Any) -> Any:
    """Add four vectors to the rows `index` of a float64 array whose last axis has length 4.

    The lanes are added one after another, so several lanes may have the same row.
    """
    content = ir.VectorType(ir.DoubleType(), 4)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = address(context, builder, cells, values[0], _INT64(0))
        rows = _transposed(builder, cgutils.unpack_tuple(builder, values[2]))
        words = builder.shl(values[1], INTEGERS.vector([2] * LANES))  # Saves a shift per lane.
        for lane, place in enumerate(_lane_indices(builder, words)):
            row, first = rows[lane % 4], lane - lane % 4
            target = _pointer(builder, start, ir.DoubleType(), place, content)
            addend = shuffle(builder, row, row, range(first, first + 4))
            builder.store(builder.fadd(builder.load(target, align=8), addend), target, align=8)

    return types.void(cells, INTEGERS, types.UniTuple(DOUBLES, 4)), lower
