"""Rays in magnets and at high energy, against conservation laws and the paper's formulas."""

import numpy as np
import pytest
from scipy import constants
from support import PROTON, at_exit, converge, grid, mm, protons, traced, volts

from hpcsim.particles import layout

pytestmark = pytest.mark.mpi

REST_VOLTS = constants.m_e * constants.c**2 / constants.e


def axial_map(z, field):
    rows = np.column_stack([z, field]).tolist()
    return {
        "type": "map",
        "columns": ["z", "Bz"],
        "length_unit": "mm",
        "field_unit": "T",
        "rows": rows,
    }


def line(geometry, spacing, length, radius, beam, *magnets):
    across = {"rz": {"r": (0, radius)}, "2d": {"x": (-radius, radius)}, "1d": {}}
    square = dict.fromkeys("xy", (-radius, radius))
    return {
        "grid": grid(geometry, spacing, z=(0, length), **across.get(geometry, square)),
        "boundary": {"z_max": volts(0)},
        "beam": [beam],
        "magnet": list(magnets),
        "plane": [{"name": "start", "z": "0 mm"}, {"name": "exit", "z": mm(length)}],
    }


def one_ray(species, energy, **ray):
    return {
        "species": species,
        "source": "list",
        "rays": [{"position": mm(0, 0, 0), "energy": energy, **ray}],
    }


@pytest.mark.parametrize(("species", "volts_", "tesla"), [("H+", 1e3, 0.5), ("e-", 1e5, -0.12)])
def test_gyro_radius(species, volts_, tesla, world):
    """Half a turn, back through the starting plane. At 100 keV, γ widens it by 4.8%."""
    beam = one_ray(species, f"{volts_} eV", position=mm(10, 0, 2))
    tables = line(
        "2d", 0.5, 20, 12, beam, {"type": "uniform", "field": ["0 T", f"{tesla} T", "0 T"]}
    )
    _, back, _ = traced(tables, world)
    if species == "e-":
        radius = np.sqrt(volts_**2 + 2 * volts_ * REST_VOLTS) / constants.c / abs(tesla)
    else:
        radius = np.sqrt(2 * volts_ / PROTON) / tesla
    assert 0.01 - back[0, 0] == pytest.approx(radius + np.sqrt(radius**2 - 2e-3**2), rel=1e-4)


def test_a_relativistic_electron_gains_its_energy_on_time(world):
    tables = line("1d", 0.5, 20, 0, one_ray("e-", "1 meV"))
    tables["boundary"]["z_min"] = volts(-1e5)
    tables["solver"] = {"step_tolerance": 1e-6}
    *_, end = traced(tables, world)
    assert REST_VOLTS * (1 / np.sqrt(1 - (end[0, 5] / constants.c) ** 2) - 1) == pytest.approx(
        1e5, rel=1e-5
    )
    momentum = np.sqrt(1e5**2 + 2e5 * REST_VOLTS) - np.sqrt(2e-3 * REST_VOLTS)
    assert end[0, layout.TIME] == pytest.approx(momentum / (constants.c * 5e6), rel=1e-5, abs=0)


def test_e_cross_b_drift(world):
    """An electron from rest hops along z at E/B, for a hundred hops."""
    beam = one_ray("e-", "1 neV", position=mm(0, 0, 0.1), direction=[-1, 0, 0])
    tables = line("2d", 0.5, 36, 4, beam, {"type": "uniform", "field": ["0 T", "0.1 T", "0 T"]})
    tables["boundary"] = {"x_min": volts(800), "x_max": volts(0)}
    frequency = 0.1 * constants.e / constants.m_e
    tables["plane"][1]["z"] = mm(0.1 + 1e3 * 1e6 * 199 * np.pi / frequency)
    *_, end = traced(tables, world)
    assert (end[0, 2] - 1e-4) / end[0, layout.TIME] == pytest.approx(1e5 / 0.1, rel=1e-3)


@pytest.mark.parametrize("geometry", ["rz", "3d"])
def test_buschs_theorem_and_the_magnetic_emittance(geometry, world):
    """Ar-40 8+ from a radius of 4 mm in 1 T, out into no field."""
    z = np.linspace(-20, 130, 151)
    beam = {"name": "argon", "species": "Ar8+", "source": "disc", "radius": "4 mm", "z": "0 mm"}
    beam |= {"energy": "120 keV", "current": "0 A", "particles": 2000}
    tables = line(geometry, 0.5, 120, 10, beam, axial_map(z, (1 - np.tanh((z - 60) / 10)) / 2))
    _, start, end = traced(tables, world)
    spin = end[:, 0] * end[:, 4] - end[:, 1] * end[:, 3]
    flux = start[:, layout.CHARGE_OVER_MASS] * np.sum(start[:, :2] ** 2, axis=1) / 2
    assert spin == pytest.approx(flux, abs=2e-3 * flux.max())
    emittance = at_exit(converge(tables, world), "argon")["emittance_n_x"]
    assert emittance == pytest.approx(0.1289e-6, rel=2e-3)


@pytest.mark.parametrize("geometry", ["rz", "3d"])
def test_the_focal_length_of_a_weak_solenoid(geometry, world):
    """1/f = q² ∫B² dz / 8mE, for a coil whose field is known on its axis."""
    coil = {
        "type": "coil",
        "radius": "10 mm",
        "length": "20 mm",
        "current": "1 kA",
        "offset": mm(0, 0, 100),
    }
    _, start, end = traced(
        line(geometry, 0.5, 200, 3, protons(size=0.5, energy="30 keV"), coil), world
    )
    z = np.linspace(-0.1, 0.1, 2001)
    ends = (z + 0.01) / np.hypot(z + 0.01, 0.01) - (z - 0.01) / np.hypot(z - 0.01, 0.01)
    power = PROTON / (8 * 30e3) * np.sum((constants.mu_0 * 1e3 / 0.04 * ends) ** 2) * 1e-4
    is_outer = np.hypot(start[:, 0], start[:, 1]) > 0.25e-3
    slopes = (
        np.sum(end[:, :2] * end[:, 3:5], axis=1) / end[:, 5] / np.sum(start[:, :2] ** 2, axis=1)
    )
    assert -slopes[is_outer] == pytest.approx(power, rel=5e-3)


def test_a_dipole_and_a_quadrupole_kick_by_their_effective_lengths(world):
    place = {"length": "20 mm", "offset": mm(0, 0, 50)}
    dipole = {"type": "dipole", "field": "5 mT", "gap": "16 mm", **place}
    quadrupole = {"type": "quadrupole", "gradient": "0.05 T/m", "radius": "8 mm", **place}
    beam, rigidity = protons(size=2, energy="30 keV"), np.sqrt(2 * 30e3 / PROTON)
    *_, end = traced(line("3d", 1, 100, 5, beam, dipole), world)
    assert end[:, 3] / end[:, 5] == pytest.approx(-5e-3 * 0.02 / rigidity, rel=1e-3)
    _, start, end = traced(line("3d", 1, 100, 5, beam, quadrupole), world)
    kicks = start[:, :2] * [-1, 1] * 0.05 * 0.02 / rigidity
    assert end[:, 3:5] / end[:, 5:6] == pytest.approx(kicks, abs=1e-3 * kicks.max())


def test_the_field_acts_only_beyond_the_magnetic_cutoff(world):
    """The cut-off lies half way along a uniform gap, and Δp = qB Δz whatever the speed."""
    beam = protons("sheet", charge=-1, particles=1)
    tables = line("1d", 0.5, 20, 0, beam, {"type": "uniform", "field": ["0 T", "10 mT", "0 T"]})
    tables["boundary"] = {"z_min": volts(100), "z_max": volts(300)}
    tables["plasma"] = {"model": "negative", "wall_potential": "100 V", "magnetic_cutoff": "100 V"}
    tables["plasma"]["thermal"] = [{"fraction": 1, "temperature": "1 eV"}]
    tables["solver"] = {"step_tolerance": 1e-7}
    *_, end = traced(tables, world)
    assert end[0, 3] == pytest.approx(PROTON * 0.01 * 0.01, rel=1e-3)


@pytest.mark.parametrize("geometry", ["rz", "2d"])
def test_the_thermal_emittance_of_an_aperture(geometry, world):
    """Protons at 1 eV, through a hole of radius 4 mm or a slit 8 mm wide, and then accelerated."""
    beam = protons("disc" if geometry == "rz" else "slit", 6, transverse_temperature="1 eV")
    tables = line(geometry, 0.5, 20, 10, beam | {"particles": 20_000, "energy": "100 eV"})
    hole = {"cylinder": {"radius": "4 mm", "z": mm(0.2, 0.21)}}
    tables["electrode"] = [
        {"name": "plate", **volts(0), "difference": [{"box": {"z": mm(0.2, 0.21)}}, hole]}
    ]
    tables["boundary"] = {"z_min": volts(0), "z_max": volts(-10)}
    wanted = 0.06529e-6 * (1 if geometry == "rz" else 2 / np.sqrt(3))
    assert at_exit(converge(tables, world))["emittance_n_x"] == pytest.approx(wanted, rel=5e-3)
