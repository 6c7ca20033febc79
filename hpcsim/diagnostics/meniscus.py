"""Where the plasma ends: an equipotential, and how far it lies behind the aperture."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from hpcsim.case.beams import FlatBeam
from hpcsim.case.grid import X, Z
from hpcsim.case.mirrors import fold
from hpcsim.case.plasma import Plasma, PositivePlasma
from hpcsim.case.schema import Case
from hpcsim.constants import ELEMENTARY_CHARGE
from hpcsim.geometry.views import Outline, View

_WALL_WITHIN = 30  # In mean energies from the plasma's potential; other electrodes extract.


class _Aperture(NamedTuple):
    centre: float  # m, across the view
    half_width: float  # m
    lip: float  # m along z: the downstream end of the narrowest part
    potential: float  # V


def find_meniscus(
    case: Case,
    view: View,
    outlines: Sequence[Outline],
    potential_along_z: Callable[[float], np.ndarray],
) -> dict[str, float | None] | None:
    """Return "meniscus" of summary.json, or None without a plasma.

    `outlines` are those of the first of the main views, and `potential_along_z` gives the
    potential (V) at the z of the nodes, on the line in that view with a given x (m).
    """
    sources = [beam for beam in case.beams if isinstance(beam, FlatBeam)]
    if case.plasma is None or not sources:
        return None
    grid, source, drop = case.nodes, sources[0], _mean_drop(case.plasma)
    sense = np.sign(source.direction[Z])
    aperture = _find_aperture(case, source, view, outlines, drop) if sense else None
    level = case.plasma.neutral_potential - drop
    if aperture and drop > 0 and aperture.potential < level:
        level = aperture.potential

    x = aperture.centre if aperture else source.x
    folded = abs(x) if grid.geometry == "rz" else fold(grid, X, x)[0]
    x = float(np.clip(folded, grid.lower[X], grid.upper[X]))
    beyond = (level - potential_along_z(x)) * np.sign(drop)
    z = _first_rise(sense * grid.coordinates(Z), beyond, sense * source.z) if sense else None
    return {
        "potential": level,
        "x": x,
        "z": None if z is None else float(sense * z),
        "depth": None if z is None or aperture is None else float(sense * aperture.lip - z),
        "aperture_z": aperture.lip if aperture else None,
        "aperture_half_width": aperture.half_width if aperture else None,
    }


def _mean_drop(plasma: Plasma) -> float:
    """Return the fall of potential (V) that turns back a compensating particle of mean energy."""
    if isinstance(plasma, PositivePlasma):
        return plasma.electron_temperature / ELEMENTARY_CHARGE
    energy = sum(ions.fraction * ions.temperature for ions in plasma.thermal)
    energy += plasma.fast.fraction * plasma.fast.energy if plasma.fast else 0.0
    return -energy / ELEMENTARY_CHARGE


def _first_rise(places: np.ndarray, values: np.ndarray, start: float) -> float | None:
    """Return the first place from the cell of `start` on where the values rise through 0."""
    order = np.argsort(places)
    places, values = places[order], values[order]
    rises = np.flatnonzero((values[:-1] <= 0) & (values[1:] > 0) & (places[1:] > start))
    if not len(rises):
        return None
    cell = slice(rises[0], rises[0] + 2)
    return float(np.interp(0, values[cell], places[cell]))


def _find_aperture(
    case: Case, source: FlatBeam, view: View, outlines: Sequence[Outline], drop: float
) -> _Aperture | None:
    """Return the gap in the shadow of the plasma's walls that is nearest to the source's centre."""
    grid, sense = case.nodes, np.sign(source.direction[Z])
    neutral = case.plasma.neutral_potential if case.plasma else 0.0
    far = 2 * np.abs(view.whole_window(grid)).max()
    ahead = shapely.box(source.z + sense * grid.cell_size, -far, sense * far, far)
    pieces = [
        (shapely.get_coordinates(piece) * (sense, 1), electrode.potential)
        for electrode, outline in zip(case.electrodes, outlines, strict=True)
        for piece in shapely.get_parts(view.completed(outline, grid) & ahead)
        if piece.area
    ]
    reach = _WALL_WITHIN * abs(drop)
    starts = [points[:, 0].min() for points, volts in pieces if abs(volts - neutral) > reach]
    walls = [
        (points, volts)
        for points, volts in pieces
        if abs(volts - neutral) <= reach and points[:, 0].min() <= min(starts, default=np.inf)
    ]
    walls.sort(key=lambda wall: wall[0][:, 1].min())

    apertures, below = [], walls[0][0] if walls else np.empty((0, 2))
    for above, volts in walls[1:]:
        low, high = below[:, 1].max(), above[:, 1].min()
        if low < high:
            rim = np.vstack([below, above])
            rim = rim[np.abs(rim[:, 1] - (low + high) / 2) < (high - low) / 2 + grid.cell_size / 20]
            sizes = (low + high) / 2, (high - low) / 2, sense * rim[:, 0].max(), volts
            apertures.append(_Aperture(*map(float, sizes)))
        below = above if above[:, 1].max() > low else below
    return min(apertures, key=lambda each: abs(each.centre - source.x), default=None)
