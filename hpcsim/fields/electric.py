"""The electric field, on meshes that are staggered by half a cell along each component."""

import itertools

import numpy as np

from hpcsim.compiled.jit import kernel
from hpcsim.geometry.cut import FREE, OFF_GRID, Cut
from hpcsim.parallel.decomposition import Decomposition


class ElectricField:
    """E on the links of one rank's ghosted box.

    values[axis, i, j, k] (V/m) belongs midway between node (i, j, k) and the next along `axis`.
    Links inside electrodes and beyond the faces continue the field from the vacuum, so that
    interpolation stays right up to a surface.
    """

    def __init__(self, decomposition: Decomposition, cut: Cut) -> None:
        self._decomposition = decomposition
        self._kinds = cut.kinds
        self._grid = grid = decomposition.grid
        self.values = np.zeros((3, *decomposition.ghosted_shape), dtype=np.float32)

        self._cut_links = _CutLinks(cut, grid.spacing)
        offsets = [(-1, 0, 1) if axis in grid.axes else (0,) for axis in range(3)]
        self._directions = np.array([d for d in itertools.product(*offsets) if any(d)])
        self._known = {axis: _known_links(cut, axis) for axis in grid.axes}
        self._buried = {axis: self._buried_links(cut, axis) for axis in grid.axes}

    def update(self, potential: np.ndarray) -> None:
        """Differentiate the potential of the owned nodes (V)."""
        ghosted = self._decomposition.with_ghosts(potential).ravel()
        for axis in self._grid.axes:
            stride = self.values[axis].strides[axis] // self.values.itemsize
            _differentiate(ghosted, stride, self._grid.spacing[axis], self.values[axis].ravel())
        self.values.ravel()[self._cut_links.places] = self._cut_links.field(ghosted)

        for axis in self._grid.axes:
            _extrapolate(self.values[axis], self._known[axis], self._buried[axis], self._directions)
        for face in self._grid.face_names:
            self._continue_beyond(face)

    def in_vacuum(self) -> dict[int, np.ndarray]:
        """Return, by axis, the field on the owned links, zero in electrodes and off the grid."""
        owned = self._decomposition.interior
        return {
            axis: self.values[axis][owned] * known[owned] for axis, known in self._known.items()
        }

    def _buried_links(self, cut: Cut, axis: int) -> np.ndarray:
        """Return the indices of the links in electrodes that border on known ones."""
        near = self._known[axis].copy()
        for other in self._grid.axes:
            layers = np.moveaxis(near, other, 0)
            layers[1:] |= layers[:-1]
            layers[:-1] |= layers[1:]
        near &= ~self._known[axis] & (cut.kinds != OFF_GRID)
        checked = tuple(
            slice(2, -2) if ghost else slice(None) for ghost in self._decomposition.ghost
        )
        return np.ascontiguousarray(
            np.argwhere(near[checked]) + 2 * (self._decomposition.ghost > 0)
        )

    def _continue_beyond(self, face: int) -> None:
        """Fill the ghost layers beyond a face with straight lines that meet its condition."""
        layer = self._decomposition.face_layer(face)
        if layer is None:
            return
        normal, condition = face // 2, self._grid.faces[face]
        # Where a conductor holds the face, the field there is whatever the vacuum makes it.
        is_open = self._kinds.take(layer, normal) == FREE
        for axis in self._grid.axes:
            layers = np.moveaxis(self.values[axis], normal, 0)
            inner = layer - (axis == normal and face % 2)
            if face % 2:
                layers, inner = layers[::-1], len(layers) - 1 - inner
            on_face = (condition.gradient or 0.0) * (-1 if face % 2 else 1)
            to_condition = 2 * (on_face - layers[inner]) * (axis == normal)
            slope = np.where(is_open, to_condition, layers[inner] - layers[inner + 1])
            for depth in range(1, inner + 1):
                layers[inner - depth] = layers[inner] + depth * slope


class _CutLinks:
    """The field on links that end at a surface.

    It is the slope, at the middle of the whole link, of the parabola through the surface, the
    node, and the next known potential behind the node.
    """

    def __init__(self, cut: Cut, spacing: np.ndarray) -> None:
        # A foil between two free nodes cuts one link twice. The longer part, written last, wins.
        links = cut.links[np.argsort(cut.links["fraction"], kind="stable")]
        axes, is_upper = np.divmod(links["side"], 2)
        strides = (np.array(cut.kinds.strides) // cut.kinds.itemsize)[axes]
        senses, ahead = 2 * is_upper - 1, links["fraction"]
        self.places = axes * cut.kinds.size + links["node"] - (1 - is_upper) * strides
        self._nodes = links["node"]
        self._nodes_behind = np.clip(self._nodes - senses * strides, 0, cut.kinds.size - 1)
        self._surfaces = cut.potentials[links["conductor"]]

        keys = 6 * links["node"] + links["side"]
        _, self._cut_behind, opposite = np.intersect1d(keys, keys ^ 1, return_indices=True)
        self._surfaces_behind = self._surfaces[opposite]
        behind = np.ones(len(links))
        behind[self._cut_behind] = ahead[opposite]
        # A gap narrower than a cell is not resolved, and its parabola must not be trusted far.
        lever = (1 - ahead) / np.maximum(ahead + behind, 1)
        lever[cut.kinds.ravel()[self._nodes_behind] == OFF_GRID] = 0
        self._weights = senses / spacing[axes] * np.array([(1 + lever) / ahead, lever / behind])

    def field(self, potential: np.ndarray) -> np.ndarray:
        """Return the field (V/m) for a flat, ghosted potential (V)."""
        here, behind = potential[self._nodes], potential[self._nodes_behind]
        behind[self._cut_behind] = self._surfaces_behind
        return self._weights[0] * (here - self._surfaces) + self._weights[1] * (here - behind)


def _known_links(cut: Cut, axis: int) -> np.ndarray:
    """Return which links have a difference of potentials that is the field in the vacuum."""
    known = np.zeros(cut.kinds.shape, dtype=bool)
    kinds = np.moveaxis(cut.kinds, axis, 0)
    low, high = kinds[:-1], kinds[1:]
    along_face = (low == high) & (low >= len(cut.solids.starts) - 1)
    on_grid = (low != OFF_GRID) & (high != OFF_GRID)
    np.moveaxis(known, axis, 0)[:-1] = on_grid & ((low == FREE) | (high == FREE) | along_face)
    return known


@kernel
def _differentiate(potential: np.ndarray, stride: int, spacing: float, field: np.ndarray) -> None:
    above, factor = potential[stride:], 1 / spacing
    for node in range(len(above)):
        field[node] = (potential[node] - above[node]) * factor


@kernel
def _extrapolate(
    field: np.ndarray, known: np.ndarray, buried: np.ndarray, directions: np.ndarray
) -> None:
    """Average the straight-line continuations from all directions; the shortest count most."""
    for link in range(len(buried)):
        i, j, k = buried[link, 0], buried[link, 1], buried[link, 2]
        weighted = weights = 0.0
        for direction in range(len(directions)):
            di, dj, dk = (
                directions[direction, 0],
                directions[direction, 1],
                directions[direction, 2],
            )
            near, far = (i + di, j + dj, k + dk), (i + 2 * di, j + 2 * dj, k + 2 * dk)
            if known[near]:
                weight = (1.0 if known[far] else 1e-3) / (di * di + dj * dj + dk * dk) ** 3
                weighted += weight * (2 * field[near] - field[far] if known[far] else field[near])
                weights += weight
        field[i, j, k] = weighted / weights
