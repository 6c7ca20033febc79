"""From the loose curves of a drawing to closed loops, healing what is unambiguous."""

import math
from collections import Counter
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
    lines = _welded([curve for curve in curves if len(curve) > 1], precision)
    rings, chains = _peel(_without_copies(lines, gap), gap)
    if chains:
        more, chains = _peel([*chains, *_bridges(chains, gap)], gap)
        rings += more
    rings = [ring for ring in rings if ring.length > gap]
    is_simple = [ring.is_simple and len(ring.coords) > 3 for ring in rings]
    chains += [ring for ring, simple in zip(rings, is_simple, strict=True) if not simple]
    return list(compress(rings, is_simple)), chains


def _welded(curves: list[np.ndarray], precision: float) -> list[LineString]:
    """Let ends that differ by rounding coincide, and drop curves of no length."""
    if not curves:
        return []
    ends, owners = np.unique(
        np.concatenate([each[[0, -1]] for each in curves]), axis=0, return_inverse=True
    )
    groups = groups_of(len(ends), KDTree(ends).query_pairs(precision, output_type="ndarray"))
    welded = ends[np.unique(groups, return_index=True)[1][groups[owners.ravel()]]].reshape(-1, 2, 2)
    lines = [
        LineString(np.vstack([first, curve[1:-1], last]))
        for curve, (first, last) in zip(curves, welded, strict=True)
    ]
    return [line for line in lines if line.length > precision]


def groups_of(count: int, pairs: np.ndarray) -> np.ndarray:
    """Number the groups into which rows of two indices join `count` things."""
    graph = coo_matrix((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _ends(line: LineString) -> tuple[tuple[float, ...], tuple[float, ...]]:
    return line.coords[0], line.coords[-1]


def _without_copies(lines: list[LineString], gap: float) -> list[LineString]:
    alike: dict[frozenset[tuple[float, ...]], list[LineString]] = {}
    for line in lines:
        others = alike.setdefault(frozenset(_ends(line)), [])
        if not any(shapely.hausdorff_distance(line, other) <= gap / 10 for other in others):
            others.append(line)
    return [line for others in alike.values() for line in others]


def loose_ends(chains: Sequence[LineString]) -> set[tuple[float, ...]]:
    """Return the ends that meet no other end."""
    counts = Counter(end for chain in chains for end in _ends(chain))
    return {end for end, count in counts.items() if count == 1}


def _peel(chains: list[LineString], gap: float) -> tuple[list[LineString], list[LineString]]:
    """Join chains end to end, and take out those that close. Crumbs with a loose end go."""
    rings = [chain for chain in chains if chain.is_closed]
    chains = [chain for chain in chains if not chain.is_closed]
    while chains:
        merged = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(chains)))
        rings += [chain for chain in merged if chain.is_closed]
        loose = loose_ends(merged)
        chains = [
            chain
            for chain in merged
            if not chain.is_closed and (chain.length > gap or loose.isdisjoint(_ends(chain)))
        ]
        if len(chains) == len(merged):
            break
    return rings, chains


def _bridges(chains: list[LineString], gap: float) -> list[LineString]:
    """Pair off the loose ends that nearly meet, the nearest first."""
    ends = np.array(sorted(loose_ends(chains))).reshape(-1, 2)
    pairs = KDTree(ends).query_pairs(gap)
    bridges, taken = [], set[int]()
    for pair in sorted(pairs, key=lambda pair: (math.dist(*ends[list(pair)]), pair)):
        if taken.isdisjoint(pair):
            taken.update(pair)
            bridges.append(LineString(ends[list(pair)]))
    return bridges
