"""Join separate triangles into closed shells, each with a consistent orientation."""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from hpcsim.formats.cad.loops import component_labels
from hpcsim.formats.errors import FormatError

# Seam widths to try, relative to the largest coordinate. The first covers the rounding of single
# precision, and the last covers text with five digits.
_SEAMS = 1e-6, 1e-5, 1e-4
_WIDEST_SEAM = 1e-3  # Relative to the part's size. It limits the seams far from the origin.
_WIDEST_WELD = 3  # In seam widths. Corners that spread further are the rim of a real hole.
_MAX_NEAR_CORNERS = 8  # A piece of an edge with this many corners nearby is searched in halves.


def closed_shells(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles with their seams closed, and the shell index of each triangle."""
    vertices, faces = _distinct(triangles.reshape(-1, 3))
    faces = _without_degenerate(faces.reshape(-1, 3))
    seams = np.multiply(_SEAMS, np.abs(vertices).max())
    seams = np.minimum(seams, max(seams[0], _WIDEST_SEAM * np.ptp(vertices, axis=0).max()))
    for seam in seams:
        if not len(rim := _open_edges(faces)):
            break
        faces = _weld(vertices, faces, rim, seam)
        rim = _open_edges(faces)
        # Skip the search for cracks if a wider weld closes at least half of the open edges.
        later = (_weld(vertices, faces, rim, wider) for wider in seams[seams > seam])
        if len(rim) and all(2 * len(_open_edges(welded)) > len(rim) for welded in later):
            faces = np.concatenate([faces, *_crack_fillers(vertices, rim, seam)])
    if len(rim := _open_edges(faces)):
        face_ids = _distinct(np.sort(faces))[1]
        unique_faces = faces[np.unique(face_ids, return_index=True)[1]]
        if len(_open_edges(unique_faces)):  # The surface is open even without duplicate triangles.
            start, end = (_format_point(vertices[index]) for index in rim[0])
            raise FormatError(
                f"the surface is not closed: {len(rim):,} edges border on a hole, "
                f"such as the one from {start} to {end}"
            )
        faces = unique_faces
    if not len(faces):
        raise FormatError("the triangles have no area")
    faces, shells = _orient_faces(faces)
    return vertices[faces], shells


def _format_point(point: np.ndarray) -> str:
    return f"({', '.join(f'{value:.7g}' for value in point)})"


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the unique rows, and each row's index among them. np.unique is far slower."""
    order = np.lexsort(rows.T)
    is_new = np.append(True, np.any(rows[order[1:]] != rows[order[:-1]], axis=1))
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], places


def _without_degenerate(faces: np.ndarray) -> np.ndarray:
    return faces[np.all(faces != np.roll(faces, 1, axis=1), axis=1)]


def _edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the three edges of each face, and a key that is the same in both directions."""
    edges = np.stack([faces, np.roll(faces, -1, axis=1)], axis=2).reshape(-1, 2)
    return edges, edges.min(axis=1) * (faces.max(initial=0) + 1) + edges.max(axis=1)


def _open_edges(faces: np.ndarray) -> np.ndarray:
    edges, keys = _edges(faces)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return edges[first[counts % 2 == 1]]


def _weld(vertices: np.ndarray, faces: np.ndarray, rim: np.ndarray, seam: float) -> np.ndarray:
    """Merge nearby corners and return the faces. Only corners on `rim` move, to keep details."""
    on_rim = np.unique(rim)
    points = vertices[on_rim]
    # Bin the points first: thousands of triangles at one point would give millions of pairs.
    cells, places = _distinct(np.round(points / (seam / 4)))
    near_pairs = KDTree(cells).query_pairs(5, output_type="ndarray")
    groups = component_labels(len(cells), near_pairs)[places]
    targets = on_rim[np.unique(groups, return_index=True)[1][groups]]
    is_far = np.linalg.norm(vertices[targets] - points, axis=1) > _WIDEST_WELD * seam
    moves = np.arange(len(vertices))
    moves[on_rim] = np.where(np.bincount(groups, is_far)[groups] > 0, on_rim, targets)
    return _without_degenerate(moves[faces])


def _crack_fillers(vertices: np.ndarray, rim: np.ndarray, seam: float) -> list[np.ndarray]:
    """Return flat triangles that close T-junctions, where one edge meets several shorter ones."""
    edges, corners = _corners_on_edges(vertices, rim, seam)
    is_open, fillers = set(map(frozenset, rim.tolist())), []
    split, starts = np.unique(edges, return_index=True)
    for (first, last), near in zip(rim[split], np.split(corners, starts)[1:], strict=True):
        chain = np.array([first, *near, last])
        if any(frozenset(pair) in is_open for pair in pairwise(chain)):
            fillers.append(np.column_stack([np.full(len(near), first), chain[2:], chain[1:-1]]))
    return fillers


def _corners_on_edges(
    vertices: np.ndarray, rim: np.ndarray, seam: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of an open edge and a corner between its ends, in their order along it."""
    on_rim, found = np.unique(rim), []
    starts, steps = vertices[rim[:, 0]], vertices[rim[:, 1]] - vertices[rim[:, 0]]
    lengths, tree = np.linalg.norm(steps, axis=1), KDTree(vertices[on_rim])
    edges, middles, half = np.arange(len(rim)), np.full(len(rim), 0.5), 0.5
    while len(edges):
        distances, near = tree.query(
            starts[edges] + middles[:, None] * steps[edges], _MAX_NEAR_CORNERS
        )
        is_near = distances <= np.hypot(half * lengths[edges, None], seam)
        is_crowded = is_near[:, -1] & (half * lengths[edges] > seam)
        rows, columns = np.nonzero(is_near & ~is_crowded[:, None])
        owners, corners = edges[rows], on_rim[near[rows, columns]]
        offsets = vertices[corners] - starts[owners]
        along = np.sum(offsets * steps[owners], axis=1) / lengths[owners] ** 2
        distances_to_edge = np.linalg.norm(offsets - along[:, None] * steps[owners], axis=1)
        is_on = (distances_to_edge <= seam) & (np.abs(along - 0.5) < 0.5 - 1e-9)
        found.append(np.column_stack([owners, along, corners])[is_on])
        edges, half = np.repeat(edges[is_crowded], 2), half / 2
        middles = (middles[is_crowded, None] + [-half, half]).ravel()
    pairs = np.unique(np.concatenate(found), axis=0).astype(int)
    return pairs[:, 0], pairs[:, 2]


def _orient_faces(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flip the faces that are oriented against most of their shell, and number the shells."""
    edges, keys = _edges(faces)
    is_rising, count = edges[:, 0] < edges[:, 1], len(faces)
    order = np.argsort(keys, kind="stable")
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    one, other = order[starts[counts == 2]], order[starts[counts == 2] + 1]
    # The graph has two nodes per face: original and flipped. It links neighbours that agree.
    clash = count * (is_rising[one] == is_rising[other])
    pairs = np.column_stack([one // 3, other // 3 + clash])
    pairs = np.concatenate([pairs, (pairs + count) % (2 * count)])
    sides = component_labels(2 * count, pairs).reshape(2, -1)
    votes = np.bincount(sides[0], minlength=sides.max() + 1)
    votes_to_flip, votes_to_keep = votes[sides[1]], votes[sides[0]]
    is_tie = votes_to_flip == votes_to_keep
    is_flipped = (votes_to_flip > votes_to_keep) | (is_tie & (sides[1] < sides[0]))
    faces = np.where(is_flipped[:, None], faces[:, ::-1], faces)

    edges, keys = _edges(faces)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    balance = np.bincount(places, np.where(edges[:, 0] < edges[:, 1], 1, -1))
    if balance.any():
        raise FormatError("the triangles disagree on which side of the surface is the inside")
    neighbours = np.column_stack([np.arange(3 * count) // 3, first[places] // 3])
    return faces, component_labels(count, neighbours)
