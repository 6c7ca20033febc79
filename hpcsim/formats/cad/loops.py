"""Join the curves of a drawing into closed loops, and repair unambiguous defects."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np
import shapely
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from shapely import LineString


def find_loops(
    curves: Sequence[np.ndarray], gap: float, precision: float
) -> tuple[list[LineString], list[LineString]]:
    """Return the simple loops among the curves, and the lines that are left.

    Loose ends up to `gap` apart are joined. Points within `precision` are the same.
    """
    lines = _welded([curve for curve in curves if len(curve) > 1], gap, precision)
    rings, chains = _join_lines(_without_duplicates(lines, gap), gap)
    if chains:
        more, chains = _join_lines([*chains, *_bridges(chains, gap)], gap)
        rings += more
    is_simple = shapely.is_simple(rings) & (shapely.get_num_points(rings) > 3) if rings else []
    chains += [
        ring
        for ring, simple in zip(rings, is_simple, strict=True)
        if not simple and ring.length > gap
    ]
    return list(compress(rings, is_simple)), chains


def _welded(curves: list[np.ndarray], gap: float, precision: float) -> list[LineString]:
    """Merge ends that differ only by rounding, and drop curves of zero length."""
    if not curves:
        return []
    counts = np.array([len(curve) for curve in curves])
    points, owners = np.concatenate(curves), np.repeat(np.arange(len(curves)), counts)
    rows = np.column_stack([np.cumsum(counts) - counts, np.cumsum(counts) - 1]).ravel()
    ends, places = np.unique(points[rows], axis=0, return_inverse=True)
    tree, places = KDTree(ends), places.ravel()
    # A finely divided curve may have pieces shorter than the gap. They must not collapse.
    shortest = np.full(len(ends), gap)
    lengths = shapely.length(shapely.linestrings(points, indices=owners))
    np.minimum.at(shortest, places, np.repeat(lengths, 2))
    distances, nearest = (each[:, 1] for each in tree.query(ends, k=2))
    near = np.flatnonzero(distances < shortest / 10)
    pairs = (
        tree.query_pairs(precision, output_type="ndarray"),
        np.column_stack([near, nearest[near]]),
    )
    groups = component_labels(len(ends), np.concatenate(pairs))
    first_in_group = np.unique(groups, return_index=True)[1]
    points[rows] = ends[first_in_group[groups[places]]]
    lines = shapely.linestrings(points, indices=owners)
    return list(lines[shapely.length(lines) > precision])


def component_labels(count: int, pairs: np.ndarray) -> np.ndarray:
    """Label the connected components of a graph with `count` nodes and the edges `pairs`."""
    graph = coo_matrix((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _ends(lines: Sequence[LineString]) -> np.ndarray:
    """Return both ends of each line, as x + iy."""
    counts = shapely.get_num_points(np.array(lines, dtype=object))
    points = shapely.get_coordinates(lines) @ [1, 1j]
    return points[np.column_stack([np.cumsum(counts) - counts, np.cumsum(counts) - 1])]


def _without_duplicates(lines: list[LineString], gap: float) -> list[LineString]:
    alike: dict[bytes, list[LineString]] = {}
    for line, ends in zip(lines, np.sort(_ends(lines)) + 0.0, strict=True):
        others = alike.setdefault(ends.tobytes(), [])
        if not any(_is_duplicate(line, other, gap / 10) for other in others):
            others.append(line)
    return [line for others in alike.values() for line in others]


def _is_duplicate(line: LineString, other: LineString, tolerance: float) -> bool:
    if shapely.equals_exact(shapely.normalize(line), shapely.normalize(other), tolerance):
        return True  # A shortcut: the Hausdorff distance takes quadratic time.
    return bool(shapely.hausdorff_distance(line, other) <= tolerance)


def _are_loose(ends: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(ends, return_inverse=True, return_counts=True)
    return (counts[places] == 1).reshape(-1, 2)


def loose_ends(chains: Sequence[LineString]) -> np.ndarray:
    """Return the ends that meet no other end, as sorted rows of (x, y)."""
    ends = _ends(chains)
    loose = np.sort(ends[_are_loose(ends)])
    return np.column_stack([loose.real, loose.imag])


def _join_lines(lines: list[LineString], gap: float) -> tuple[list[LineString], list[LineString]]:
    """Join lines end to end. Return the closed rings and the open chains.

    Fragments that have a loose end and are no longer than `gap` are dropped.
    """
    chains = np.array(lines, dtype=object)
    rings, chains = list(chains[shapely.is_closed(chains)]), chains[~shapely.is_closed(chains)]
    while len(chains):
        merged = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(chains)))
        is_closed = shapely.is_closed(merged)
        rings += list(merged[is_closed])
        is_fragment = (shapely.length(merged) <= gap) & _are_loose(_ends(merged)).any(axis=1)
        chains = merged[~(is_closed | is_fragment)]
        if len(chains) == len(merged):
            break
    return rings, list(chains)


def _bridges(chains: list[LineString], gap: float) -> list[LineString]:
    """Return lines that join pairs of loose ends within `gap`, the nearest pairs first."""
    ends = loose_ends(chains)
    pairs = KDTree(ends).query_pairs(gap)
    bridges, taken = [], set[int]()
    for pair in sorted(pairs, key=lambda pair: (math.dist(*ends[list(pair)]), pair)):
        if taken.isdisjoint(pair):
            taken.update(pair)
            bridges.append(LineString(ends[list(pair)]))
    return bridges
