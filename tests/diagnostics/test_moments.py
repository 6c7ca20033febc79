import numpy as np
import pytest
from scipy import constants

from hpcsim.diagnostics.moments import plane_moments


def test_twiss_values_of_an_ellipse_off_the_axis():
    alpha, beta, emittance, speed = -1.5, 0.2, 3e-6, 2e6
    phase = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    x = np.sqrt(2 * emittance * beta) * np.cos(phase)
    slope = -np.sqrt(2 * emittance / beta) * (alpha * np.cos(phase) + np.sin(phase))
    zeros = np.zeros(360)
    positions = np.column_stack([zeros, x + 0.01, zeros])
    velocities = speed * np.column_stack([zeros, slope - 0.02, zeros + 1])
    moments = plane_moments(positions, velocities, zeros + 7)
    wanted = {
        "y_mean": 0.01,
        "yp_mean": -0.02,
        "y_rms": np.sqrt(emittance * beta),
        "yp_rms": np.sqrt(emittance * (1 + alpha**2) / beta),
        "emittance_y": emittance,
        "emittance_n_y": emittance * speed / constants.c,
        "alpha_y": alpha,
        "beta_y": beta,
    }
    assert {key: moments[key] for key in wanted} == pytest.approx(wanted, rel=1e-4)
    assert (moments["emittance_x"], moments["alpha_x"]) == (0, None)


def test_a_rotating_ring_has_emittance_in_projection():
    moments = plane_moments(
        np.array([[2.0, 0, 0]]), np.array([[0, 0.3, 1]]), np.ones(1), is_round=True
    )
    assert (moments["x_mean"], moments["x_rms"]) == (0, pytest.approx(np.sqrt(2)))
    assert moments["emittance_x"] == moments["emittance_y"] == pytest.approx(2 * 0.3 / 2)


def test_the_normalised_emittance_of_a_fast_beam():
    """At 0.6 c, βγ is 3/4."""
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    positions = np.column_stack([2e-3 * signs[:, 0], np.zeros((4, 2))])
    velocities = 0.6 * constants.c * np.column_stack([1e-3 * signs[:, 1], np.zeros(4), np.ones(4)])
    moments = plane_moments(positions, velocities, np.ones(4))
    assert moments["emittance_n_x"] == pytest.approx(0.75 * 2e-6, rel=1e-5)


def test_no_rays_give_no_moments():
    moments = plane_moments(np.empty((0, 3)), np.empty((0, 3)), np.empty(0), axes="x")
    assert list(moments.values()) == [None] * 8
