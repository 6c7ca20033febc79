"""Three-vectors inside kernels. Their components may be floats or lanes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from hpcsim.compiled.jit import inlined
from hpcsim.compiled.lanes import double, load, single, store

Vector: TypeAlias = tuple[Any, Any, Any]


def as_vector(values: Sequence[float] | np.ndarray) -> Vector:
    """Return three numbers in the form that kernels take."""
    x, y, z = map(float, values)
    return x, y, z


@inlined
def add_scaled(start: Vector, factor: Any, direction: Vector) -> Vector:
    """Return start + factor * direction."""
    return (
        start[0] + factor * direction[0],
        start[1] + factor * direction[1],
        start[2] + factor * direction[2],
    )


@inlined
def scaled(factor: Any, vector: Vector) -> Vector:
    """Return factor * vector."""
    return factor * vector[0], factor * vector[1], factor * vector[2]


@inlined
def difference(end: Vector, start: Vector) -> Vector:
    """Return end - start."""
    return end[0] - start[0], end[1] - start[1], end[2] - start[2]


@inlined
def dot(left: Vector, right: Vector) -> Any:
    """Return the scalar product."""
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@inlined
def cross(left: Vector, right: Vector) -> Vector:
    """Return the vector product."""
    return (
        left[1] * right[2] - left[2] * right[1],
        left[2] * right[0] - left[0] * right[2],
        left[0] * right[1] - left[1] * right[0],
    )


@inlined
def singles(vector: Vector) -> Vector:
    """Round a vector of lanes to single precision."""
    return single(vector[0]), single(vector[1]), single(vector[2])


@inlined
def doubles(vector: Vector) -> Vector:
    """Widen a vector of lanes to double precision."""
    return double(vector[0]), double(vector[1]), double(vector[2])


@inlined
def load_vector(table: np.ndarray, row: int) -> Vector:
    """Read three consecutive rows of a table of lanes."""
    return load(table, row), load(table, row + 1), load(table, row + 2)


@inlined
def store_vector(table: np.ndarray, row: int, vector: Vector) -> None:
    """Overwrite three consecutive rows of a table of lanes."""
    store(table, row, vector[0])
    store(table, row + 1, vector[1])
    store(table, row + 2, vector[2])


@inlined
def read_lane(table: np.ndarray, row: int, lane: int) -> Vector:
    """Read one lane of three consecutive rows."""
    return table[row, lane], table[row + 1, lane], table[row + 2, lane]


@inlined
def write_lane(table: np.ndarray, row: int, lane: int, vector: Vector) -> None:
    """Overwrite one lane of three consecutive rows."""
    table[row, lane], table[row + 1, lane], table[row + 2, lane] = vector
