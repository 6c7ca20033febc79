import numpy as np
import pytest
from scipy import constants, stats

from hpcsim.case.kinematics import kinetic_energies, momenta_of
from hpcsim.diagnostics.figures import beam_figures
from hpcsim.diagnostics.rays import Rays, spread_rings

UNIFORM = stats.qmc.Sobol(4, seed=1).random(2**15)
NORMAL = stats.norm.ppf(UNIFORM)


def rays_of(unit, emittance=4e-6, alpha=-2.0, beta=0.5, energy=3e4, charge=1, current=0.05):
    """Rows of `unit` have the covariance 1. The energy is in eV, along z."""
    places = np.sqrt(emittance * beta) * unit[:, :2]
    slopes = np.sqrt(emittance / beta) * (unit[:, 2:] - alpha * unit[:, :2])
    ones = np.ones(len(unit))
    velocities = np.column_stack([slopes, ones]) * np.sqrt(2 * energy * constants.e / constants.m_p)
    motion = np.column_stack([places, 0 * ones]), velocities, constants.m_p * velocities, 0 * ones
    shares = ones / len(ones)
    return Rays(*motion, current * shares, shares, ones, constants.m_p, charge * constants.e)


@pytest.mark.parametrize("is_round", [False, True])
@pytest.mark.parametrize(
    ("unit", "multiples"),
    [
        (NORMAL, (-2 * np.log(0.1), -2 * np.log(0.05))),  # The share inside is 1 - exp(-q / 2),
        (2 * NORMAL / np.linalg.norm(NORMAL, axis=1)[:, None], (3.6, 3.8)),  # and for KV q / 4.
    ],
)
def test_emittances_of_model_beams(unit, multiples, is_round):
    figures = beam_figures([rays_of(unit)], [0.05], is_round=is_round)
    normalised = 4e-6 * np.sqrt(6e4 * constants.e / constants.m_p) / constants.c
    for axis in "xy":
        wanted = {
            f"emittance_4rms_{axis}": 16e-6,
            f"emittance_90_{axis}": 4e-6 * multiples[0],
            f"emittance_95_{axis}": 4e-6 * multiples[1],
            f"gamma_{axis}": 10,
            "brightness": 0.05 / normalised**2,
            "perveance": 0.05 / 3e4**1.5,
            "power": 1500,
        }
        assert {key: figures[key] for key in wanted} == pytest.approx(wanted, rel=0.006, abs=0)


def test_a_ring_counts_from_all_sides_wherever_its_ray_lies():
    turn = np.exp(-1j * np.arctan2(NORMAL[:, 1], NORMAL[:, 0]))[:, None]
    turned = (NORMAL[:, 0::2] + 1j * NORMAL[:, 1::2]) * turn
    rings = rays_of(np.stack([turned.real, turned.imag], axis=2).reshape(-1, 4))
    for figures in (
        beam_figures([rings], [1], is_round=True),
        beam_figures([spread_rings(rings)], [1]),
    ):
        assert figures["emittance_90_y"] == pytest.approx(4e-6 * 4.605, rel=0.005)


def test_a_total_is_weighted_by_current():
    still = np.zeros((10, 4))
    beams = [rays_of(still, energy=1e4), rays_of(still, energy=4e4, charge=-2)]
    figures = beam_figures(beams, [0.03, 0.01])
    assert figures["current"] == pytest.approx(0.04)
    assert figures["power"] == pytest.approx(0.03 * 1e4 + 0.01 * 2e4)
    assert figures["energy_mean"] / constants.e == pytest.approx(17_500)
    assert figures["energy_rms"] / constants.e == pytest.approx(3e4 * np.sqrt(3) / 4)
    assert (figures["emittance_90_x"], figures["gamma_x"], figures["brightness"]) == (0, None, None)


def test_kinetic_energy_near_the_speed_of_light():
    velocities = np.array([[0, 0.6 * constants.c, 0], [0, 0, 0]])
    energies = kinetic_energies(velocities, momenta_of(velocities, 1.0, True), 1.0)
    assert energies == pytest.approx([0.25 * constants.c**2, 0])
