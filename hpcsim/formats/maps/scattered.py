"""The nodes of a mesh, interpolated onto a rectangular grid."""

import numpy as np

from hpcsim.formats.errors import FormatError

MOST_SCATTERED = 300_000

_NODES_PER_POINT = 20  # Nodes of the new grid per scattered point.
_FEWEST_NODES, _MOST_NODES = 10_000, 2_000_000  # Limits on the size of the new grid.
_PERTURBATION = 1e-6  # Of the map's size. Cospherical or coplanar points would give flat cells.


def regrid(
    points: np.ndarray, values: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray, str]:
    """Return axes, a table with NaN outside the points' convex hull, and a note on its error."""
    from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
    from scipy.spatial import QhullError

    points, values = _merged(points, values)
    lower, sizes, dimensions = points.min(axis=0), np.ptp(points, axis=0), points.shape[1]
    spreads = np.linalg.svd((points - points.mean(axis=0)) / sizes, compute_uv=False)
    if len(points) <= 2**dimensions or spreads[-1] < 1e-3 * spreads[0]:
        cause = "the nodes are too few for a map, or lie on a slanting line or plane"
        raise FormatError(cause, "Export the field on a grid around the beam.")
    perturbed = points + _PERTURBATION * sizes * np.random.default_rng(0).uniform(
        -1, 1, points.shape
    )
    axes = _graded_axes(points)
    # Stay inside the hull of the perturbed points.
    limits = np.array([3 * _PERTURBATION, 1 - 3 * _PERTURBATION])
    inner = [
        np.clip(axis, *(low + size * limits))
        for axis, low, size in zip(axes, lower, sizes, strict=True)
    ]
    try:
        interpolator = LinearNDInterpolator((perturbed - lower) / sizes.max(), values)
    except QhullError:
        raise FormatError("the scattered nodes cannot be joined", "Export a grid.") from None
    nodes = np.stack(np.meshgrid(*inner, indexing="ij"), axis=-1)
    table = interpolator((nodes - lower) / sizes.max())

    residuals = np.linalg.norm(RegularGridInterpolator(axes, table)(points) - values, axis=1)
    residuals, peak = residuals[~np.isnan(residuals)], np.linalg.norm(values, axis=1).max()
    error = np.sqrt(np.sum(residuals**2) / max(len(residuals), 1)) / peak if peak else 0
    note = (
        f"its {len(points):,} nodes lie on no grid, so they were interpolated linearly onto one, "
        f"which misses them by {error:.2%} of the peak (rms); a grid from the solver is better"
    )
    return axes, table, note


def _merged(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average duplicate nodes. A mesh lists a node once per element, with slight differences."""
    distinct, numbers = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) > MOST_SCATTERED:
        cause = f"the nodes lie on no grid, and are more than the limit of {MOST_SCATTERED:,}"
        raise FormatError(cause, "Export the field on a rectangular grid.")
    numbers = numbers.ravel()
    counts = np.bincount(numbers)
    means = np.column_stack([np.bincount(numbers, column) / counts for column in values.T])
    if np.median(np.abs(means[numbers] - values).max(axis=1)) > 0.02 * np.abs(values).max():
        cause = "most places have several rows with different fields"
        raise FormatError(cause, "Export one solution, and check that no coordinate is skipped.")
    return distinct, means


def _graded_axes(points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return grid lines that are denser where the points are denser."""
    sizes = np.ptp(points, axis=0)
    nodes = np.clip(_NODES_PER_POINT * len(points), _FEWEST_NODES, _MOST_NODES)
    proportions = np.sqrt(sizes / sizes.max())  # The elements of a long mesh are long too.
    counts = proportions * (nodes / proportions.prod()) ** (1 / len(sizes))
    axes = []
    for places, count in zip(points.T, np.clip(counts, 5, 5000).astype(int), strict=True):
        even = np.linspace(places.min(), places.max(), count)
        axes.append(even + 0.7 * (np.quantile(places, np.linspace(0, 1, count)) - even))
    return tuple(axes)
