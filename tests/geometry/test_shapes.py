"""Combined solids against their inequalities, written out in NumPy."""

import numba
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import grid, mm, nodes, protons, traced, vacuum, volts, whole

from hpcsim import load_case
from hpcsim.geometry.packing import pack_solids
from hpcsim.geometry.solids import first_hit, signed_distance
from hpcsim.geometry.surface import sample_surface

BOX = {"box": {"x": mm(-4, 3), "y": mm(-2, 5), "z": mm(-3, 3)}}
BALL = {"sphere": {"radius": "3.5 mm"}}
ROD = {"cylinder": {"radius": "1.5 mm", "z": mm(-3, 3)}}
ANGLES = [20, -35, 70]


def box(x, y, z):
    return (x > -4) & (x < 3) & (y > -2) & (y < 5) & (abs(z) < 3)


def ball(x, y, z):
    return x**2 + y**2 + z**2 < 3.5**2


def rod(x, y, z):
    return (np.hypot(x, y) < 1.5) & (abs(z) < 3)


def turned_box(x, y, z):
    rotation = Rotation.from_euler("xyz", ANGLES, degrees=True)
    return box(*rotation.inv().apply(np.column_stack([x - 1, y, z + 2])).T)


SHAPES = {
    "box": (BOX, box),
    "plate": ({"box": {"z": mm(1, 2)}}, lambda x, y, z: (z > 1) & (z < 2)),
    "sphere": (BALL, ball),
    "cylinder": (ROD, rod),
    "cone": (
        {"cone": {"radii": mm(4, 0), "z": mm(-2, 4)}},
        lambda x, y, z: (z > -2) & (np.hypot(x, y) < (4 - z) * 4 / 6),
    ),
    "pole": (
        {"hyperbolic_pole": {"tip": "1 mm", "back": "4 mm", "z": mm(-3, 3)}},
        lambda x, y, z: (x > np.sqrt(1 + y**2)) & (x < 4) & (abs(z) < 3),
    ),
    "turned": (
        BOX | {"rotation": [f"{a} deg" for a in ANGLES], "offset": mm(1, 0, -2)},
        turned_box,
    ),
    "union": ({"union": [BOX, BALL]}, lambda *p: box(*p) | ball(*p)),
    "intersection": ({"intersection": [BOX, BALL]}, lambda *p: box(*p) & ball(*p)),
    "flush hole": ({"difference": [BOX, ROD]}, lambda *p: box(*p) & ~rod(*p)),
    "nested": (
        {"difference": [BALL, {"difference": [BOX, ROD]}]},
        lambda *p: ball(*p) & ~(box(*p) & ~rod(*p)),
    ),
    "row of holes": (
        {
            "difference": [
                BOX,
                ROD | {"offset": mm(-4, 0, 0), "repeat": {"count": 3, "offset": mm(2.5, 1, 0)}},
            ]
        },
        lambda x, y, z: (
            box(x, y, z) & ~np.any([rod(x + 4 - 2.5 * n, y - n, z) for n in range(3)], axis=0)
        ),
    ),
    "ring": (
        ROD | {"offset": mm(4, 0, 0), "repeat": {"count": 4, "rotation": ["0°", "0°", "90°"]}},
        lambda x, y, z: rod(abs(x) - 4, y, z) | rod(x, abs(y) - 4, z),
    ),
}


def tables_with(shape, geometry="3d", spacing=0.5):
    across = {
        "3d": {"x": (-6, 6), "y": (-6, 6)},
        "2d": {"x": (-6, 6)},
        "rz": {"r": (0, 6)},
        "1d": {},
    }
    return {
        "grid": grid(geometry, spacing, z=(-6, 6), **across[geometry]),
        "boundary": {"z_min": volts(0)},
        "electrode": [{"name": "solid", **volts(0), **shape}],
        "beam": [protons({"2d": "slit", "1d": "sheet"}.get(geometry, "disc"), 3, -6)],
        "plane": [{"name": "exit", "z": "6 mm"}],
    }


@numba.njit
def probe(solids, start, end):
    return signed_distance(solids, 0, start), first_hit(solids, start, end)[0]


@pytest.mark.parametrize("name", SHAPES)
def test_random_paths(name):
    shape, contains = SHAPES[name]
    case = load_case(tables_with(shape))
    solids, fractions, hits = pack_solids(case.electrodes, case.nodes), np.linspace(0, 1, 8001), 0
    for start, end in np.random.default_rng(4).uniform(-6, 6, (300, 2, 3)):
        inside = contains(*(start + fractions[:, None] * (end - start)).T)
        distance, fraction = probe(solids, tuple(start * 1e-3), tuple(end * 1e-3))
        assert (distance < 0) == inside[0]
        changes = np.flatnonzero(inside != inside[0])
        if len(changes):  # The distance may fall short, but never overshoots.
            assert (
                abs(distance) <= fractions[changes[0]] * np.linalg.norm(end - start) * 1e-3 + 1e-8
            )
        entries = np.flatnonzero(inside[1:] & ~inside[:-1])
        assert fraction == pytest.approx(
            fractions[entries[0]] if len(entries) else np.inf, abs=2e-4
        )
        hits += len(entries) > 0
    assert hits > 15


@pytest.mark.mpi
@pytest.mark.parametrize(("geometry", "share"), [("rz", 1 / 4), ("3d", 1 / 4), ("2d", 1 / 2)])
def test_a_hole_flush_with_its_plate_is_open(geometry, share, world):
    """The faces of the plate, the ends of the hole and its wall all pass through nodes."""
    tables = tables_with({"difference": [{"box": {"z": mm(-3, 3)}}, ROD]}, geometry)
    tables["beam"][0]["transverse_temperature"] = "1e-9 eV"
    with vacuum(tables, world) as level:
        x, y, z = np.array(nodes(level)) * 1e3
        is_free = whole(level, level.poisson.free) > 0
        assert is_free[(np.hypot(x, y) < 1.49) & (z > -6)].all()
        assert not is_free[(np.hypot(x, y) > 1.51) & (abs(z) < 3.01)].any()
    trace, _ = traced(tables, world)
    assert trace.ends[0, [0, 6]] == pytest.approx([1 - share, share], abs=1e-9)


@pytest.mark.mpi
def test_a_plate_in_one_dimension(world):
    tables = tables_with({"box": {"z": mm(2.2, 2.3)}, **volts(-820)}, "1d", 0.25)
    tables["beam"][0]["transverse_temperature"] = "100 eV"
    with vacuum(tables, world) as level:
        exact = np.interp(nodes(level)[2], [-6e-3, 2.2e-3], [0, -820])
        assert whole(level, level.poisson.potential) == pytest.approx(exact)
    assert traced(tables, world)[0].ends[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("geometry", "shape", "area"),
    [
        ("3d", BALL, 4 * np.pi * 3.5**2),
        ("rz", BALL, 4 * np.pi * 3.5**2),
        ("2d", BALL, 2 * np.pi * 3.5 * 1e3),
        ("1d", BALL, 2e6),
        ("3d", SHAPES["flush hole"][0], 2 * (49 + 42 + 42) - 2 * np.pi * 1.5**2 + np.pi * 3 * 6),
    ],
)
def test_surface_points_add_up_to_the_area(geometry, shape, area):
    case = load_case(tables_with(shape, geometry))
    surface = sample_surface(pack_solids(case.electrodes, case.nodes), 0, case.nodes, 20_000)
    assert len(surface.areas) == pytest.approx(20_000, rel=0.05)
    assert surface.areas.sum() * 1e6 == pytest.approx(area, rel=2e-3)
    if shape is BALL:
        assert surface.normals == pytest.approx(surface.points / 3.5e-3, abs=1e-4)
        assert surface.curvatures == pytest.approx(
            {"1d": 0, "2d": 1}.get(geometry, 2) / 3.5e-3, rel=0.01
        )
