"""From loose triangles to closed shells, each wound in one sense."""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from hpcsim.formats.cad.loops import groups_of
from hpcsim.formats.columns import FormatError

# Of the largest coordinate. The first is single precision, the last text with five digits.
_SEAMS = 1e-6, 1e-5, 1e-4


def closed_shells(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles with their seams closed, and the number of each one's shell."""
    vertices, faces = _distinct(triangles.reshape(-1, 3))
    faces = _proper(faces.reshape(-1, 3))
    for seam in np.multiply(_SEAMS, np.abs(vertices).max()):
        if len(rim := _open_edges(faces)):
            faces = _proper(_weld(vertices, np.unique(rim), seam)[faces])
        if len(rim := _open_edges(faces)):
            faces = np.concatenate([faces, *_crack_fillers(vertices, rim, seam)])
    if len(rim := _open_edges(faces)):
        once = faces[np.unique(_distinct(np.sort(faces))[1], return_index=True)[1]]
        if len(_open_edges(once)):  # So it is not only that a triangle was written twice.
            start, end = (_place(vertices[index]) for index in rim[0])
            raise FormatError(
                f"the surface is not closed: {len(rim):,} edges border on a hole, "
                f"such as the one from {start} to {end}"
            )
        faces = once
    if not len(faces):
        raise FormatError("the triangles have no area")
    faces, shells = _wind_alike(faces)
    return vertices[faces], shells


def _place(point: np.ndarray) -> str:
    return f"({', '.join(f'{value:.7g}' for value in point)})"


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the different rows, and each row's place among them; np.unique is far slower."""
    order = np.lexsort(rows.T)
    is_new = np.append(True, np.any(rows[order[1:]] != rows[order[:-1]], axis=1))
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], places


def _proper(faces: np.ndarray) -> np.ndarray:
    return faces[np.all(faces != np.roll(faces, 1, axis=1), axis=1)]


def _edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the three edges of each face, and a key that is the same in both directions."""
    edges = np.stack([faces, np.roll(faces, -1, axis=1)], axis=2).reshape(-1, 2)
    return edges, edges.min(axis=1) * (faces.max(initial=0) + 1) + edges.max(axis=1)


def _open_edges(faces: np.ndarray) -> np.ndarray:
    edges, keys = _edges(faces)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return edges[first[counts % 2 == 1]]


def _weld(vertices: np.ndarray, on_rim: np.ndarray, seam: float) -> np.ndarray:
    """Return the vertex that each becomes. Only those on an open edge move, so details survive."""
    groups = groups_of(
        len(on_rim), KDTree(vertices[on_rim]).query_pairs(seam, output_type="ndarray")
    )
    targets = np.arange(len(vertices))
    targets[on_rim] = on_rim[np.unique(groups, return_index=True)[1][groups]]
    return targets


def _crack_fillers(vertices: np.ndarray, rim: np.ndarray, seam: float) -> list[np.ndarray]:
    """Return flat triangles for the open edges whose neighbours meet them in several pieces."""
    on_rim, fillers = np.unique(rim), []
    starts, steps = vertices[rim[:, 0]], vertices[rim[:, 1]] - vertices[rim[:, 0]]
    lengths, is_open = np.linalg.norm(steps, axis=1), set(map(frozenset, rim.tolist()))
    tree = KDTree(vertices[on_rim])
    for (first, last), start, step, length in zip(rim, starts, steps, lengths, strict=True):
        near = on_rim[tree.query_ball_point(start + step / 2, length / 2 * (1 - 1e-9))]
        near = near[np.linalg.norm(np.cross(vertices[near] - start, step), axis=1) <= seam * length]
        chain = np.array([first, *near[np.argsort((vertices[near] - start) @ step)], last])
        if len(near) and any(frozenset(pair) in is_open for pair in pairwise(chain)):
            fillers.append(np.column_stack([np.full(len(near), first), chain[2:], chain[1:-1]]))
    return fillers


def _wind_alike(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn the faces that disagree with most of their shell, and number the shells."""
    edges, keys = _edges(faces)
    is_rising, count = edges[:, 0] < edges[:, 1], len(faces)
    order = np.argsort(keys, kind="stable")
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    one, other = order[starts[counts == 2]], order[starts[counts == 2] + 1]
    # Each face is there twice, as it is and turned over, and joins the neighbours that suit it.
    clash = count * (is_rising[one] == is_rising[other])
    pairs = np.column_stack([one // 3, other // 3 + clash])
    sides = groups_of(2 * count, np.concatenate([pairs, (pairs + count) % (2 * count)])).reshape(
        2, -1
    )
    votes = np.bincount(sides[0], minlength=sides.max() + 1)
    is_turned = (votes[sides[1]] > votes[sides[0]]) | (
        (votes[sides[1]] == votes[sides[0]]) & (sides[1] < sides[0])
    )
    faces = np.where(is_turned[:, None], faces[:, ::-1], faces)

    edges, keys = _edges(faces)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    balance = np.bincount(places, np.where(edges[:, 0] < edges[:, 1], 1, -1))
    if balance.any():
        raise FormatError("the triangles disagree on which side of the surface is the inside")
    return faces, groups_of(count, np.column_stack([np.arange(3 * count) // 3, first[places] // 3]))
