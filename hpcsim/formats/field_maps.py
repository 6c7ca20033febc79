"""From rows of coordinates and values, in any order, to a rectangular table."""

import math

import numpy as np

from hpcsim.formats.columns import FormatError

_JITTER = 1e-3  # Coordinates this close, against the largest step, are one line of the table.


def tabulate(points: np.ndarray, values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the coordinates along each axis, and the values as [index, ..., component]."""
    axes, indices = zip(*map(_lines, points.T), strict=True)
    shape = tuple(len(axis) for axis in axes)
    if min(shape) < 2:
        raise FormatError("the map needs at least two values of each coordinate")
    if math.prod(shape) != len(points) or len(
        np.unique(np.ravel_multi_index(indices, shape))
    ) != len(points):
        size = " × ".join(map(str, shape))
        raise FormatError(f"the {len(points)} rows do not fill a grid of {size} points once each")
    table = np.empty((*shape, values.shape[1]))
    table[indices] = values
    return list(axes), table


def _lines(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, indices = np.unique(coordinates, return_inverse=True)
    gaps = np.diff(distinct)
    lines = np.concatenate([[0], np.cumsum(gaps > _JITTER * gaps.max(initial=0))])[indices]
    return np.bincount(lines, coordinates) / np.bincount(lines), lines
