import numpy as np
import pytest
from scipy import constants
from support import PROTON, grid, protons, volts

from hpcsim import load_case
from hpcsim.diagnostics.moments import plane_moments
from hpcsim.particles import layout
from hpcsim.particles.collection import with_mirror_images
from hpcsim.simulation.setup.problem import read_problem

COUNT = 20_000
WHOLE, UPPER, LOWER = (-5, 5), (0, 5), (-5, 0)


def launched(geometry, extents, mirrors=(), **beam):
    case = load_case(
        {
            "grid": grid(geometry, 0.5, z=(0, 10), **extents),
            "boundary": {"z_max": volts(0), **dict.fromkeys(mirrors, "mirror")},
            "beam": [protons(size=4, current_density="100 A/m^2", particles=COUNT, **beam)],
        }
    )
    return case, *rays_of(case)


def rays_of(case):
    source = read_problem(case).source(case.beams[0], case.nodes, None)
    numbers = np.arange(source.count)
    rays = np.zeros((source.count, layout.COLUMNS))
    rays[:, :3], rays[:, 3:6] = source.positions(numbers), source.momenta(numbers)
    rays[:, layout.SHARE], rays[:, layout.NUMBER] = source.shares(numbers), numbers
    return source, rays


def moments_of(rays, grid):
    whole = with_mirror_images(rays, grid)
    assert whole[:, layout.SHARE].sum() == pytest.approx(1)
    assert len(np.unique(whole[:, layout.NUMBER])) == len(whole)
    is_round = grid.geometry == "rz"
    return plane_moments(whole[:, :3], whole[:, 3:6], whole[:, layout.SHARE], is_round=is_round)


@pytest.mark.parametrize(
    ("geometry", "extents", "mirrors", "source"),
    [
        ("rz", {"r": UPPER}, [], "disc"),
        ("3d", {"x": WHOLE, "y": WHOLE}, [], "disc"),
        ("3d", {"x": UPPER, "y": WHOLE}, ["x_min"], "disc"),
        ("3d", {"x": WHOLE, "y": LOWER}, ["y_max"], "disc"),
        ("3d", {"x": LOWER, "y": UPPER}, ["x_max", "y_min"], "disc"),
        ("3d", {"x": WHOLE, "y": UPPER}, ["y_min"], "slit"),
        ("2d", {"x": WHOLE}, [], "slit"),
        ("2d", {"x": UPPER}, ["x_min"], "slit"),
    ],
)
def test_current_size_and_thermal_emittance(geometry, extents, mirrors, source):
    case, emitter, rays = launched(
        geometry, extents, mirrors, source=source, transverse_temperature="1 eV"
    )
    for axis in case.nodes.axes if geometry != "rz" else ():
        assert case.nodes.lower[axis] <= rays[:, axis].min()
        assert rays[:, axis].max() <= case.nodes.upper[axis]

    area = np.pi * 4e-3**2 if source == "disc" else 8e-3 * (1 if geometry == "2d" else 0.01)
    assert emitter.current == pytest.approx(100 * area)

    moments = moments_of(rays, case.nodes)
    size = 4e-3 / (2 if source == "disc" else np.sqrt(3))
    assert moments["x_rms"] == pytest.approx(size, rel=1e-3)
    # For the disc this is the paper's 0.06529 mm mrad.
    assert moments["emittance_n_x"] == pytest.approx(size * np.sqrt(PROTON) / constants.c, rel=2e-3)


def test_mirrors_off_the_origin_complete_a_beam_about_themselves():
    extents, centre = {"x": (1, 6), "y": (-7, -2)}, {"x": "1 mm", "y": "-2 mm"}
    case, _, rays = launched("3d", extents, ["x_min", "y_max"], **centre)
    moments = moments_of(rays, case.nodes)
    wanted = {"x_mean": 1e-3, "y_mean": -2e-3, "x_rms": 2e-3, "y_rms": 2e-3}
    assert {key: moments[key] for key in wanted} == pytest.approx(wanted, rel=1e-3)


def test_parallel_temperature_adds_half_of_itself_to_the_energy():
    *_, rays = launched("rz", {"r": UPPER}, energy="5 eV", parallel_temperature="2 eV")
    energies = rays[:, 5] ** 2 / (2 * PROTON)
    assert energies.min() == pytest.approx(5, rel=1e-6)
    assert np.average(energies, weights=rays[:, layout.SHARE]) == pytest.approx(6, rel=1e-3)


def case_with(beam, geometry="3d", mirrors=(), **extents):
    across = extents or {"3d": {"x": (-9, 9), "y": (-9, 9)}, "rz": {"r": (0, 9)}}[geometry]
    return load_case(
        {
            "grid": grid(geometry, 0.5, z=(-9, 9), **across),
            "boundary": {"z_max": volts(0), **dict.fromkeys(mirrors, "mirror")},
            "beam": [beam] if isinstance(beam, dict) else beam,
        }
    )


TWISS = {"species": "H+", "z": "0 mm", "energy": "30 keV", "current": "2 mA", "particles": COUNT}
TWISS |= {"alpha_x": -1.5, "beta_x": "0.2 mm/mrad", "emittance_x": "5 mm mrad"}


@pytest.mark.parametrize("mirrors", [[], ["x_min"], ["x_min", "y_min"]])
@pytest.mark.parametrize(
    ("source", "inside_twice_rms"),
    [("kv", 1 / 2), ("waterbag", 5 / 9), ("gaussian", 1 - np.exp(-1))],
)
def test_twiss_beams(source, inside_twice_rms, mirrors):
    in_y = {"alpha_y": 0.5, "beta_y": "0.1 m/rad", "emittance_n_y": "0.02 mm mrad"}
    extents = {axis: (0 if f"{axis}_min" in mirrors else -9, 9) for axis in "xy"}
    case = case_with(TWISS | in_y | {"source": source}, mirrors=mirrors, **extents)
    emitter, rays = rays_of(case)
    moments = moments_of(rays, case.nodes)
    wanted = {"alpha_x": -1.5, "beta_x": 0.2, "emittance_x": 5e-6}
    wanted |= {"alpha_y": 0.5, "beta_y": 0.1, "emittance_n_y": 2e-8}
    assert {key: moments[key] for key in wanted} == pytest.approx(wanted, rel=5e-3)
    assert emitter.current == pytest.approx(2e-3)
    assert np.sum(rays[:, 3:6] ** 2, axis=1) == pytest.approx(2 * PROTON * 30e3, rel=1e-6)

    x, slope = rays[:, 0], rays[:, 3] / rays[:, 5]
    invariant = (x**2 + (-1.5 * x + 0.2 * slope) ** 2) / 0.2
    assert np.mean(invariant < 2 * 5e-6) == pytest.approx(inside_twice_rms, abs=3e-3)


@pytest.mark.parametrize("direction", [[1, 2, 2], [0, 0, -1], [1, 0, 0], [0.3, 0, -1]])
def test_a_rectangle_anywhere_and_facing_any_way(direction):
    beam = protons("rectangle", 3, 1, half_height="2 mm", x="1 mm", y="-2 mm", direction=direction)
    emitter, rays = rays_of(case_with(beam | {"current_density": "10 A/m^2", "particles": COUNT}))
    forwards, offsets = direction / np.linalg.norm(direction), rays[:, :3] - [1e-3, -2e-3, 1e-3]
    assert emitter.current == pytest.approx(10 * 6e-3 * 4e-3)
    assert np.abs(rays[:, 3:6] / np.sqrt(2e3 * PROTON) - forwards).max() < 1e-9
    assert np.abs(offsets @ forwards).max() < 1e-15
    variances = np.linalg.eigvalsh(offsets.T @ offsets / COUNT)
    assert variances == pytest.approx([0, 2e-3**2 / 3, 3e-3**2 / 3], rel=1e-3)


def test_current_from_the_plasma_density():
    beam = protons(
        size=4, plasma_density="1e11 /cm^3", ion_temperature="2 eV", current_density=None
    )
    mean_speed = np.sqrt(8 * 2 * PROTON / np.pi)
    wanted = np.pi * 4e-3**2 * constants.e * 1e17 * mean_speed / 4
    assert rays_of(case_with(beam))[0].current == pytest.approx(wanted)


def test_a_spectrum_shares_out_current_and_rays():
    table = {"spectrum": {"Ar7+": 1, "Ar8+": 3}, "source": "disc", "radius": "2 mm", "z": "0 mm"}
    case = case_with(table | {"current": "2 mA", "energy_per_charge": "10 V", "particles": 3000})
    sources = [read_problem(case).source(beam, case.nodes, None) for beam in case.beams]
    assert [(each.beam.name, each.count) for each in sources] == [("Ar7+", 1500), ("Ar8+", 1500)]
    assert [each.current for each in sources] == pytest.approx([0.5e-3, 1.5e-3])
    assert [beam.start_energy / constants.e for beam in case.beams] == pytest.approx([70, 80])


@pytest.mark.parametrize(("centre", "whole_current"), [(0.3, 8e-3), (9, 2e-3)])
@pytest.mark.parametrize("source", ["kv", "gaussian"])
def test_no_ray_starts_behind_a_mirror(source, centre, whole_current):
    """Near a mirror a beam overlaps its image. On the far corner of a cell, a quarter is in it."""
    beam = TWISS | {"source": source, "x": f"{centre} mm", "y": f"{centre} mm"}
    emitter, rays = rays_of(
        case_with(beam, mirrors=["x_min", "x_max", "y_min", "y_max"], x=(0, 9), y=(0, 9))
    )
    assert rays[:, :2].min() >= 0
    assert rays[:, :2].max() <= 9.0000001e-3
    assert emitter.current == pytest.approx(whole_current)
