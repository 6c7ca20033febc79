"""The starting points and velocities of rays.

A ray depends only on its number, so every round and every rank count launches the same beam.
Positions are evenly spread, and the Halton sequence gives the thermal velocities.
"""

import math
from functools import cache

import numpy as np

from hpcsim.case.beams import Beam
from hpcsim.case.grid import Grid, X, Y, Z
from hpcsim.constants import ELEMENTARY_CHARGE
from hpcsim.particles import layout

_GOLDEN_SECTION = (math.sqrt(5) - 1) / 2


class Source:
    """The `count` rays of one beam, in the part of its source that lies on the grid."""

    def __init__(self, beam: Beam, grid: Grid, count: int) -> None:
        self.beam, self.count, self._grid = beam, count, grid
        mirrors = grid.symmetry_planes()
        cut_axes = [X, Y] if beam.source == "disc" else [X]
        self._halved = [axis for axis in cut_axes if mirrors.get(axis) == 0]
        #: The magnitude of the current that the rays carry (A, or A/m in 2d).
        self.current = beam.whole_current(grid) / 2 ** len(mirrors)

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """Return the Cartesian starting points (m) of the rays with these numbers."""
        grid, size = self._grid, self.beam.size
        even, scattered = (numbers + 0.5) / self.count, (numbers + 0.5) * _GOLDEN_SECTION % 1
        if self.beam.source == "slit":
            x = size * (even if X in self._halved else 2 * even - 1)
            y = grid.lower[Y] + scattered * (grid.upper[Y] - grid.lower[Y])
        else:
            # In rz a ray is a ring. Equal currents would leave the cells by the axis empty.
            radius = size * (even if grid.geometry == "rz" else np.sqrt(even))
            angle = 2 * np.pi * scattered / 2 ** len(self._halved)
            x, y = radius * np.cos(angle), radius * np.sin(angle)
            if self._halved == [X]:
                x, y = y, x
        points = np.column_stack([x, y, np.full(len(numbers), self.beam.z)])
        for axis in self._halved:
            points[:, axis] *= 1 if grid.lower[axis] == 0 else -1
        points[:, Z] = np.clip(points[:, Z], grid.lower[Z], grid.upper[Z])
        return points

    def launch(self, numbers: np.ndarray) -> np.ndarray:
        """Return the rays with these numbers, as far as a source can fill in their columns."""
        beam, points = self.beam, self.positions(numbers)
        rays = np.zeros((len(numbers), layout.COLUMNS))
        rays[:, layout.POSITION : layout.POSITION + 3] = points
        rays[:, layout.VELOCITY : layout.VELOCITY + 3] = self._velocities(numbers, points)
        is_ring = self._grid.geometry == "rz"
        rays[:, layout.SHARE] = ((2 * numbers + 1) / self.count if is_ring else 1) / self.count
        rays[:, layout.CURRENT] = math.copysign(self.current, beam.charge) * rays[:, layout.SHARE]
        rays[:, layout.CHARGE_OVER_MASS] = beam.charge * ELEMENTARY_CHARGE / beam.mass
        rays[:, layout.NUMBER] = numbers
        return rays

    def _velocities(self, numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
        beam = self.beam
        across, angle = _gaussian_pair(numbers, 3, 2)
        across *= math.sqrt(beam.transverse_temperature / beam.mass)
        if self._grid.geometry == "rz":  # Only the direction relative to the radius matters.
            angle += np.arctan2(points[:, Y], points[:, X])
        along = np.full(len(numbers), beam.speed)
        if beam.parallel_temperature:
            size, phase = _gaussian_pair(numbers, 5, 7)
            spread = math.sqrt(beam.parallel_temperature / beam.mass)
            along = np.hypot(along, spread * size * np.cos(phase))
        return np.column_stack([across * np.cos(angle), across * np.sin(angle), along])


def _gaussian_pair(numbers: np.ndarray, *bases: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the length and angle of two unit Gaussians, by the Box–Muller transform."""
    first, second = (_radical_inverse(numbers + 1, base) for base in bases)
    return np.sqrt(-2 * np.log1p(-first)), 2 * np.pi * second


def _radical_inverse(numbers: np.ndarray, base: int) -> np.ndarray:
    """Mirror the digits of each number about the point, many digits at a time."""
    table = _mirrored_digits(base)
    values, place = np.zeros(len(numbers)), 1.0
    while numbers.any():
        rest = numbers // len(table)
        values += place * table[numbers - rest * len(table)]
        numbers, place = rest, place / len(table)
    return values


@cache
def _mirrored_digits(base: int) -> np.ndarray:
    table = np.zeros(1)
    while len(table) < 1000:
        table = ((table[:, None] + np.arange(base)) / base).ravel()
    return table
