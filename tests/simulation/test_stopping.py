import dataclasses

import numpy as np
import pytest
from hpcsim.simulation.mixing import Mixer
from hpcsim.simulation.stopping import judge, restless_emittances
from support import QUICK, config

from hpcsim import load_case
from hpcsim.results.record import Round
from hpcsim.simulation.iteration import Iteration
from hpcsim.simulation.problem import read_problem

TIME = np.arange(120)


def rounds_of(sizes, residuals, emittances=None, failure=None):
    def one(size, residual, emittance):
        moments = {
            "current": 1,
            "transmission": 1,
            "x_rms": size,
            "xp_rms": 1,
            "x_mean": 0,
            "xp_mean": 0,
        }
        planes = {"exit": {"ions": moments | {"emittance_x": emittance}}}
        return Round(
            0,
            0,
            (),
            0,
            residual,
            0,
            0,
            failure,
            0,
            planes,
            np.ones(1),
            np.ones((1, 1)),
            *np.zeros((2, 1)),
            {},
        )

    return list(
        map(one, sizes, residuals, np.ones(len(sizes)) if emittances is None else emittances)
    )


def first_stop(rounds):
    return next((n for n in range(len(rounds)) if judge(rounds[: n + 1], 0.005).converged), None)


@pytest.mark.parametrize("rate", [0.3, 0.6, 0.82, 0.95])
@pytest.mark.parametrize("swing", [0, 0.3, 1, np.pi])
def test_a_decay_stops_only_when_little_is_left(rate, swing):
    sizes = 1 + 0.3 * rate**TIME * np.cos(swing * TIME)
    stop = first_stop(rounds_of(sizes, 0.02 * rate**TIME))
    assert np.abs(sizes[stop : stop + 31] / sizes[stop] - 1).max() < 0.005
    assert stop < 3 + np.log(1e-3) / np.log(rate)


def test_a_steady_creep_is_not_converged():
    assert first_stop(rounds_of(1 + 3e-4 * TIME, np.full(120, 1e-3))) is None


def test_small_noise_on_a_floor_is_converged():
    noise = np.random.default_rng(3).normal(size=(2, 120))
    assert first_stop(rounds_of(1 + 3e-4 * noise[0], 2e-3 * (1 + 0.1 * noise[1]))) < 15


def test_steady_figures_do_not_excuse_a_large_residual_or_a_failed_solve():
    assert first_stop(rounds_of(np.ones(50), np.full(50, 0.1))) is None
    assert first_stop(rounds_of(np.ones(50), np.zeros(50), failure="DIVERGED_MAX_IT")) is None


def test_a_pause_on_a_grid_that_is_too_coarse_is_not_converged():
    assert judge(rounds_of(np.ones(8), np.full(8, 1e-3)), 0.005).converged
    assert not judge(rounds_of(np.ones(8), np.full(8, 1e-3)), 0.005, is_too_coarse=True).converged
    assert judge(rounds_of(np.ones(8), np.full(8, 1e-4)), 0.005, is_too_coarse=True).converged


def test_a_flickering_emittance_ends_in_a_warning():
    rounds = rounds_of(np.ones(120), np.full(120, 1e-3), 1 + 0.03 * (TIME % 2))
    assert first_stop(rounds) == 29
    assert "emittance" in restless_emittances(rounds[:30], 0.005)[0]


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("slit_2d", {"grid.spacing": "0.1 mm"}),
        ("slit_2d", {"grid.spacing": "0.5 mm"}),
        ("slit_2d", {"grid.spacing": "0.5 mm", "beam.0.particles": 6000}),
        ("triode_rz", {"beam.0.current_density": "2000 A/m^2", "grid.spacing": "0.4 mm"}),
        ("slit_2d", {"solver": {"mixing": "relaxation", "relaxation": 0.15}}),
        ("triode_rz", {"grid.spacing": "0.1 mm", "beam.0.particles": 10_000}),
        ("triode_rz", {"beam.0.current_density": "300 A/m^2"}),
        ("triode_rz", {"beam.0.current_density": "2400 A/m^2", "grid.spacing": "0.125 mm"}),
        ("triode_3d", {"grid.spacing": "0.5 mm", "beam.0.particles": 20_000}),
    ],
)
def test_thirty_more_rounds_keep_the_promise(name, overrides, world):
    def figures(latest):
        moments = latest.planes["exit"]["protons"]
        return np.array([moments[key] for key in ("current", "x_rms", "xp_rms")])

    iteration = Iteration(read_problem(load_case(config(name), QUICK | overrides)), world)
    assert iteration.converge().verdict.converged
    answer = figures(iteration.history[-1])
    for _ in range(30):
        assert figures(iteration.next_round()) == pytest.approx(answer, rel=0.005)
    iteration.level.close()


@pytest.mark.mpi
def test_anderson_solves_what_relaxation_cannot(world):
    """A linear map with gains from -4 to 0.97, whose support grows in the second round."""
    gains = np.resize([-4, -1, 0.5, 0.97], 40) * (np.arange(40) < 30)
    offsets = (1.0 + world.rank) * (np.arange(40) < 30)

    def error(anderson):
        mixer, density = Mixer(world, np.ones(40), 0.5, anderson=anderson), np.zeros(40)
        for _ in range(15):
            mixer.mix(density, gains * density + offsets + (np.arange(40) == 35) * density[2])
        exact = offsets / (1 - gains)
        exact[35] = exact[2]
        return np.abs(density - exact).max()

    assert error(anderson=True) < 1e-3
    assert error(anderson=False) > 1


def test_without_a_plane_the_verdict_promises_only_the_currents():
    rounds = [dataclasses.replace(each, planes={}) for each in rounds_of(np.ones(5), np.zeros(5))]
    assert "no plane shows size or divergence" in judge(rounds, 0.005).reason
