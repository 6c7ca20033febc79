"""Power, landings, surface fields and the meniscus, against what theory gives."""

import numpy as np
import pytest
import shapely
from scipy import constants
from stored import ODD_BEAM, ODD_ELECTRODE, stored
from support import electrode, grid, mm, protons, rectangle, volts

import hpcsim
from hpcsim.diagnostics.meniscus import find_meniscus
from hpcsim.geometry.views import View


def test_fast_electrons_bring_their_relativistic_energy(tmp_path, world):
    ray = {"position": mm(0, 0, 0), "energy": "100 keV", "current": "1 nA"}
    tables = {
        "grid": grid("rz", 1, r=(0, 4), z=(0, 20)),
        "boundary": {"z_min": volts(0), "z_max": volts(4e5)},
        "beam": [{"name": "e", "species": "e-", "source": "list", "rays": [ray]}],
    }
    summary = hpcsim.run(hpcsim.load_case(tables), tmp_path, world)
    assert summary["powers"]["e"]["faces"]["z_max"] == pytest.approx(1e-9 * 5e5, rel=1e-3)


def test_power_is_current_times_the_voltage_fallen_through():
    result = stored("3d")
    summary, start = result.summary, float(result.field("phi").at(x=1e-3, y=0, z=-1e-3))
    for beam, own in ("protons", 1000), (ODD_BEAM, 1500):
        for kind, name, potential in ("electrodes", ODD_ELECTRODE, -800), ("faces", "z_max", -1000):
            current = summary["currents"][beam][kind][name]
            assert current > 0
            wanted = current * (own + start - potential)
            assert summary["powers"][beam][kind][name] == pytest.approx(wanted, rel=4e-3)
    assert summary["totals"]["currents"]["launched"] == pytest.approx(30e-6)

    hits = result.landings(ODD_ELECTRODE)
    for key, values in ("currents", hits.currents), ("powers", hits.powers):
        assert values.sum() == pytest.approx(summary["totals"][key]["electrodes"][ODD_ELECTRODE])
    points = shapely.points(hits.positions[:, 2], np.hypot(*hits.positions[:, :2].T))
    assert shapely.distance(shapely.box(9.1e-3, 2.6e-3, 11.2e-3, 1).boundary, points).max() < 1e-8
    assert hits.positions[:, 1].mean() == pytest.approx(0, abs=1e-12)  # Mirrors are undone.


@pytest.mark.parametrize(("geometry", "spacing", "error"), [("rz", 0.1, 0.005), ("3d", 0.25, 0.02)])
def test_peak_fields_between_two_spheres(geometry, spacing, error, tmp_path, world):
    across = {"r": (0, 7)} if geometry == "rz" else {"x": (0, 7), "y": (0, 7)}
    off_axis = {} if geometry == "rz" else {"x": mm(1), "y": mm(1.5)}
    shell = [{"box": {"z": mm(-9, 9)}}, {"sphere": {"radius": mm(6.3)}}]
    tables = {
        "grid": grid(geometry, spacing, z=(0, 7), **across),
        "electrode": [
            {"name": "ball", **volts(1000), "sphere": {"radius": mm(3.07)}},
            {"name": "shell", **volts(0), "difference": shell},
        ],
        "beam": [protons(size=0.5, z=4, particles=10) | off_axis],
        "solver": {"max_rounds": 1, "coarse_levels": 0},
    }
    peaks = hpcsim.run(hpcsim.load_case(tables), tmp_path, world)["peak_fields"]
    for name, radius in ("ball", 3.07e-3), ("shell", 6.3e-3):
        assert peaks[name]["field"] == pytest.approx(
            1000 / (1 / 3.07e-3 - 1 / 6.3e-3) / radius**2, rel=error
        )
        assert np.linalg.norm([peaks[name][axis] for axis in "xyz"]) == pytest.approx(radius)
    if geometry == "3d":  # A slice that was not stored as such is still smooth.
        ball = hpcsim.open_result(tmp_path).outlines(View(2, 1e-3))[0]
        radii = np.hypot(*shapely.get_coordinates(ball).T)
        rim = radii[(shapely.get_coordinates(ball) > 0).all(axis=1)]
        assert rim == pytest.approx(np.sqrt(3.07**2 - 1) * 1e-3, rel=1e-6)


def test_the_sheath_follows_child_and_langmuir():
    """The first integral of the sheath equation gives the field at the wall, and the distance."""
    result = stored("1d")
    drop = np.geomspace(5, 1000, 4000)  # V below the plasma, whose electrons have 5 eV.
    density = 600 / np.sqrt(10 * constants.e / constants.m_p)
    pressure = 10 * (np.sqrt(1 + drop / 5) - 1) + 5 * np.expm1(-drop / 5)
    field = np.sqrt(2 * density * pressure / constants.epsilon_0)
    thickness = np.sum(np.diff(drop) * 2 / (field[1:] + field[:-1]))
    assert result.meniscus["potential"] == pytest.approx(-5)
    assert result.meniscus["depth"] is None
    assert 2.5e-3 - result.meniscus["z"] == pytest.approx(thickness, rel=0.005)
    assert result.summary["peak_fields"]["wall"]["field"] == pytest.approx(field[-1], rel=0.005)


def test_the_meniscus_of_the_triode_is_the_wall_potential_behind_the_lip():
    result = stored("rz")
    meniscus = result.meniscus
    assert (meniscus["potential"], meniscus["x"]) == (0, 0)
    assert meniscus["aperture_z"] == pytest.approx(0.52e-3, abs=3e-5)
    assert meniscus["aperture_half_width"] == pytest.approx(4.03e-3, rel=1e-4)
    assert result.field("phi").at(r=0, z=meniscus["z"]) == pytest.approx(0, abs=1e-6)
    assert meniscus["depth"] == pytest.approx(meniscus["aperture_z"] - meniscus["z"])


@pytest.mark.parametrize("sense", [1, -1])
def test_a_convex_meniscus_in_the_nearest_of_several_apertures(sense):
    bars = [rectangle(0, sense, low, high) for low, high in ((-9, -4), (-2, 0.5), (3.5, 9))]
    parts = [*bars, rectangle(5 * sense, 6 * sense, 2.5, 9)]
    tables = {
        "grid": grid("2d", 0.5, x=(-8, 8), z=(-10, 10)),
        "electrode": [electrode(str(n), -5000 * (n == 3), part) for n, part in enumerate(parts)],
        "plasma": {"model": "positive", "potential": "20 V", "electron_temperature": "5 eV"},
        "beam": [
            protons("slit", 7, -2 * sense, direction=[0, 0, sense], current_density="1 A/m^2")
        ],
    }
    outlines = [shapely.Polygon(1e-3 * np.array(part)) for part in parts]
    z = np.linspace(-0.01, 0.01, 41)
    found = find_meniscus(
        hpcsim.load_case(tables),
        View(),
        outlines,
        lambda x: np.minimum(20, 1e4 * (0.85 * x - sense * z)),
    )
    wanted = {"potential": 0, "x": 2e-3, "z": 1.7e-3 * sense, "depth": -0.7e-3}
    assert found == pytest.approx(
        wanted | {"aperture_z": 1e-3 * sense, "aperture_half_width": 1.5e-3}, abs=1e-8
    )
