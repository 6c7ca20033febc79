"""Distances and hits against Shapely, which shares no code with the kernels."""

import numba
import numpy as np
import pytest
import shapely
from support import config, electrode

from hpcsim import load_case
from hpcsim.geometry.packing import pack_solids
from hpcsim.geometry.solids import first_hit, signed_distance

# Flat rings, cylinders, both kinds of cone, a notch and a tip on the axis.
OUTLINE = np.array([[1, 0], [3, 2], [3, 4], [5, 4], [4, 1], [7, 1], [7, 6], [0, 6], [0, 3]])
OFFSET = np.array([0.3e-3, -0.2e-3, 1e-3])


@numba.njit
def probe(solids, start, end):
    return signed_distance(solids, 0, start), first_hit(solids, start, end)[0]


def in_outline_plane(points, is_revolved):
    x, y, z = (points - OFFSET).T * 1e3
    return z, np.hypot(x, y) if is_revolved else x


@pytest.mark.parametrize("name", ["triode_3d", "slit_2d"])
@pytest.mark.parametrize("direction", [1, -1])
def test_random_paths(name, direction):
    solid = electrode("solid", 0, OUTLINE[::direction], offset=[f"{each} m" for each in OFFSET])
    case = load_case(config(name), {"electrode": [solid]})
    solids, polygon = pack_solids(case.electrodes, case.nodes), shapely.Polygon(OUTLINE)
    fractions, hits = np.linspace(0, 1, 4001), 0
    for start, end in np.random.default_rng(1).uniform(-7e-3, 9e-3, (400, 2, 3)):
        path = in_outline_plane(start + fractions[:, None] * (end - start), name == "triode_3d")
        inside = shapely.contains_xy(polygon, *path)
        distance, fraction = probe(solids, tuple(start), tuple(end))

        gap = polygon.exterior.distance(shapely.Point(path[0][0], path[1][0])) * 1e-3
        assert distance == pytest.approx(-gap if inside[0] else gap) or 3e-3 < distance < gap
        entries = np.flatnonzero(inside[1:] & ~inside[:-1])
        assert fraction == pytest.approx(
            fractions[entries[0]] if len(entries) else np.inf, abs=3e-4
        )
        hits += len(entries) > 0
    assert hits > 50


def test_no_path_slips_through_a_corner_or_along_the_axis():
    case = load_case(config("triode_3d"), {"electrode": [electrode("solid", 0, OUTLINE)]})
    solids = pack_solids(case.electrodes, case.nodes)
    assert probe(solids, (0.0, 0.0, 0.0), (0.0, 0.0, 2e-3))[1] == pytest.approx(0.5)
    for angle in np.linspace(0, 6, 200):
        outside, inside = (
            (r * np.cos(angle), r * np.sin(angle), z) for z, r in ((8e-3, 7e-3), (6e-3, 5e-3))
        )
        assert probe(solids, outside, inside)[1] == pytest.approx(0.5)
