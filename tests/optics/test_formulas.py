"""The closed formulas, against the check values of the errata and against integrals."""

import numpy as np
import pytest
from scipy import constants
from scipy.integrate import quad, solve_ivp

from hpcsim import optics
from hpcsim.optics.formulas.extraction import debye_length, sheath_distance

E, U = constants.e, constants.atomic_mass
PROTON = optics.ion("H+")


def test_the_tantalum_example():
    perveance = optics.generalised_perveance(181 * U, 20 * E, 60e3, 0.12)
    radius = optics.spreading_radius(perveance, 0.015, 0.1)
    assert perveance == pytest.approx(0.015892, abs=5e-7)
    assert optics.spreading_integral(radius / 0.015) == pytest.approx(1.1885, abs=5e-5)
    assert radius == pytest.approx(20.03e-3, abs=5e-6)


def test_the_other_check_values():
    assert optics.child_langmuir(*PROTON, 30e3, 0.01) == pytest.approx(2830.2, abs=0.05)
    assert optics.beam_potential(*PROTON, 10e3, 0.01, 0.01, 0.05) == pytest.approx(273.9, abs=0.05)
    assert optics.thermal_emittance(PROTON[0], E, 4e-3) == pytest.approx(0.06529e-6, abs=5e-12)
    argon = optics.ion("Ar8+")
    assert optics.magnetic_emittance(*argon, 1, 4e-3) == pytest.approx(0.1289e-6, abs=5e-11)
    edge, distance = optics.double_focusing(0.3, np.pi / 2)
    assert (np.degrees(edge), distance) == (pytest.approx(26.57, abs=0.005), pytest.approx(0.6))
    multiples = np.array([1.0, 4, 6])
    assert optics.enclosed_fraction(multiples, "kv") == pytest.approx([0.25, 1, 1])
    assert optics.enclosed_fraction(multiples, "gaussian") == pytest.approx(
        1 - np.exp(-multiples / 2)
    )


def test_the_misprints_are_mended():
    assert optics.electrostatic_quadrupole_strength(30e3, 300, 0.01) == pytest.approx(100)
    assert optics.beam_matrix(2.0, 0.5, 3.0) == pytest.approx(np.array([[1.5, -6], [-6, 30]]))
    assert optics.bohm_velocity(40 * U, 9 * E, 5 * E) == pytest.approx(
        3 * np.sqrt(5 * E / (40 * U))
    )
    assert optics.beam_potential(*optics.ion("H-"), 1e4, 0.01, 0.01, 0.05) < 0
    assert optics.normalised_emittance(*optics.ion("e-"), 510998.95, 1.0) == pytest.approx(3**0.5)
    # curl B = ∂By/∂x − ∂Bx/∂y
    along_x, along_y = (optics.sector_field(1, 2, 0.3, *at) for at in [(0.1, 0), (0, 0.1)])
    assert along_x[1] - 1 == pytest.approx(along_y[0]) == -0.015
    assert optics.gap_lens_focal_length(1, 4, 1) == pytest.approx(4 * 3 / 2.25)


@pytest.mark.parametrize("ratio", [1.0001, 1.3, 5, 1e3, 1e8])
def test_spreading_is_the_papers_integral(ratio):
    integral = quad(lambda root: 2 * np.exp(root**2), 0, np.sqrt(np.log(ratio)))[0]
    distance = optics.spreading_distance(1e-3, 0.01, ratio)
    assert distance == pytest.approx(0.01 * integral / np.sqrt(2e-3))
    assert optics.spreading_radius(1e-3, 0.01, distance) == pytest.approx(0.01 * ratio)
    nearby = optics.spreading_radius(1e-3, 0.01, distance * np.array([0.999, 1.001]))
    assert np.diff(nearby) / (0.002 * distance) == pytest.approx(
        optics.spreading_slope(1e-3, ratio), rel=1e-4
    )


@pytest.mark.parametrize("at", [0, 0.004, 0.01, 0.03])
def test_the_potential_is_the_integral_of_gausss_field(at):
    beam = (*PROTON, 1e4, 0.01, 0.01)
    potential = quad(lambda r: optics.beam_field(*beam, r), at, 0.05, points=[0.01])[0]
    assert optics.beam_potential(*beam, 0.05, at) == pytest.approx(potential)
    enclosed = optics.beam_charge_density(*beam) * np.pi * min(at, 0.01) ** 2
    assert 2 * np.pi * at * optics.beam_field(*beam, at) == pytest.approx(
        enclosed / constants.epsilon_0
    )


@pytest.mark.parametrize("mach", [1, 1.5])
def test_the_sheath_solves_poissons_equation(mach):
    density, temperature, wall = 1e17, 5.0, 20.0

    def rates(_, state):
        ions = 1 / np.sqrt(1 + 2 * state[0] / (temperature * mach**2))
        return state[1], density * E / constants.epsilon_0 * (
            ions - np.exp(-state[0] / temperature)
        )

    plasma = density, temperature * E
    places = np.linspace(0, 8, 5) * debye_length(*plasma)
    start = wall, -optics.sheath_field(*plasma, wall, mach)
    drops = solve_ivp(rates, places[[0, -1]], start, "DOP853", places, rtol=1e-11, atol=1e-11).y[0]
    assert optics.sheath_drop(*plasma, wall, places, mach) == pytest.approx(drops, rel=1e-5)
    assert sheath_distance(*plasma, wall, drops, mach) == pytest.approx(places, abs=1e-9)
    assert optics.sheath_densities(5 * E, 7.5 * mach**2, mach)[0] == pytest.approx(0.5)
    assert np.isnan(optics.sheath_drop(*plasma, wall, 1e-4, mach=0.9))


@pytest.mark.parametrize(("alpha", "beta"), [(1.5, 0.06), (-0.7, 3.0)])
def test_the_ellipse_is_that_of_its_equation(alpha, beta):
    phases, emittance = np.linspace(0, 2 * np.pi, 200_001), 2e-5
    x = np.sqrt(emittance * beta) * np.cos(phases)
    xp = -np.sqrt(emittance / beta) * (alpha * np.cos(phases) + np.sin(phases))
    radii = np.hypot(x, xp)
    wanted = [
        (1 + alpha**2) / beta,
        np.pi * radii.max() * radii.min(),
        x.max(),
        xp.max(),
        abs(x[np.abs(xp).argmin()]),
        abs(xp[np.abs(x).argmin()]),
        xp[x.argmax()],
        x[xp.argmax()],
        radii.max(),
        radii.min(),
        np.arctan(xp[radii.argmax()] / x[radii.argmax()]),
    ]
    assert optics.ellipse(alpha, beta, emittance) == pytest.approx(wanted, rel=1e-4)


def test_the_papers_low_speed_forms():
    mass, charge = ion = optics.ion("Ar8+")
    volts, speed = 15e3, np.sqrt(2 * charge * 15e3 / mass)
    pairs = [
        (optics.beam_energy(-charge, -20e3, -5e3), charge * volts),
        (optics.dipole_radius(*ion, volts, 0.1), np.sqrt(2 * mass * volts / charge) / 0.1),
        (optics.dipole_field(*ion, volts, 0.4), mass * speed / (charge * 0.4)),
        (
            optics.xy_magnet_angle(*ion, volts, 0.01, 0.1),
            1e-3 * np.sqrt(charge / (2 * mass * volts)),
        ),
        (optics.solenoid_focal_length(*ion, volts, 0.02), 8 * mass * volts / (charge * 0.02)),
        (
            optics.solenoid_radial_velocity(*ion, volts, 0.02, 0.01),
            -2e-4 * charge**2 / (4 * mass**2 * speed),
        ),
        (optics.solenoid_azimuthal_velocity(*ion, 0.5, 0.01), charge * 0.005 / (2 * mass)),
        (optics.magnetic_quadrupole_strength(*ion, volts, 2.0), 2 * charge / (mass * speed)),
        (optics.compensation_time(*ion, volts, 1e16, 2e-20), 8 / (speed * 2e-4)),
        (optics.compensation_rate(charge, 10, 1e16, 2e-20), 10 / charge * 2e-4),
        (
            optics.plasma_current(*ion, 1e16, E, 1e-4),
            1e12 * charge * np.sqrt(E / (2 * np.pi * mass)),
        ),
        (
            optics.slit_thermal_emittance(mass, E, 2e-3),
            np.sqrt(E / (3 * mass)) * 1e-3 / constants.c,
        ),
        (optics.electrostatic_dipole_radius(volts, 1e5), 0.3),
        (optics.edge_focal_length(0.4, np.arctan(0.5)), 0.8),
        (optics.barber_distance(0.4, np.pi / 3), 0.4 * 3**0.5),
        (optics.perveance(0.1, 1e4), 1e-7),
        (optics.brightness(0.05, 2e-7, 1e-7), 2.5e12),
        (optics.einzel_voltage_ratio(volts, volts / 2), -0.5),
    ]
    for number, (got, wanted) in enumerate(pairs):
        assert got == pytest.approx(wanted, rel=1e-5, abs=0), number


def test_symmetric_plates_hold_the_orbit_at_their_geometric_mean():
    voltage, radius = optics.cylindrical_plates(1e4, 0.2, 0.25)
    potential, field = optics.cylindrical_potential_and_field(0.2, 0.25, -voltage, voltage, radius)
    assert potential == pytest.approx(0, abs=1e-9)
    assert optics.electrostatic_dipole_radius(1e4, field) == pytest.approx(np.sqrt(0.05))


BEAMLINE_NAMES = "TransferMap", "load_beamline", "transfer_map", "transport"


@pytest.mark.parametrize("name", [name for name in optics.__all__ if name not in BEAMLINE_NAMES])
def test_every_formula_takes_arrays(name):
    import inspect

    if name == "ion":
        assert optics.ion("H-") == (pytest.approx(1.00837 * U, rel=1e-5, abs=0), -E)
        return
    usual = {"mass": 4 * U, "charge": 2 * E, "temperature": 3 * E, "density": 1e17, "voltage": 1e4}
    usual |= {"exit_voltage": 5.0, "outer_radius": 2.0, "wall_drop": 9.0, "distance": 1e-4}
    usual |= {"distribution": "kv"}
    function = getattr(optics, name)
    values = {key: usual.get(key, 1.2) for key in inspect.signature(function).parameters}
    for key in values.keys() - {"distribution"}:
        both = function(**values | {key: values[key] * np.array([1, 1.1])})
        second = function(**values | {key: values[key] * 1.1})
        for many, one in zip(
            *(each if isinstance(each, tuple) else [each] for each in (both, second)), strict=True
        ):
            assert np.broadcast_to(many, (2, *np.shape(one)))[1] == pytest.approx(one, 1e-9, 0), key
