"""A first guess from another case may save rounds, but must change neither answer nor promise."""

import numpy as np
import pytest
from support import QUICK, assert_same_beam, config, mm, volts

import hpcsim
from hpcsim import InputError, load_case
from hpcsim.simulation.iteration.loop import Iteration
from hpcsim.simulation.iteration.warm_start import find_warm_start
from hpcsim.simulation.setup.problem import read_problem

SHIFTED = {
    **{f"electrode.{n}.potential": f"{v} kV" for n, v in enumerate((30, -2, 0))},
    "boundary.z_max": volts(0),
    "plasma.potential": "30020 V",
}


@pytest.fixture(scope="module")
def earlier(world, tmp_path_factory):
    folder = world.bcast(tmp_path_factory.mktemp("earlier"))
    hpcsim.run(load_case(config("triode_rz"), QUICK), folder, world)
    return folder


def beam(summary):
    return summary["planes"]["exit"]["protons"]


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"beam.0.current_density": "1100 A/m^2"}, marks=pytest.mark.mpi),
        {"beam.0.current_density": "1206 A/m^2"},  # So near that it starts out looking settled.
        {"beam.0.current_density": "400 A/m^2"},
        {"electrode.puller.offset": mm(0, 0, 1)},
        {"grid.spacing": "0.2 mm", "grid.z": mm(-2, 39)},
        SHIFTED,
    ],
)
def test_a_warm_start_gives_the_cold_answer(changes, earlier, world, tmp_path):
    case, folder = load_case(config("triode_rz"), QUICK | changes), world.bcast(tmp_path)
    cold, warm = (hpcsim.run(case, folder, world, start_from=each) for each in (None, earlier))
    assert (warm["converged"], warm["warm_start"], cold["warm_start"]) == (True, True, False)
    assert warm["rounds"] < cold["rounds"]
    assert_same_beam(beam(warm), beam(cold))


@pytest.mark.parametrize("solver", [{}, {"mixing": "relaxation", "relaxation": 0.15}])
@pytest.mark.parametrize("flux", [1200, 1212, 1300])
def test_thirty_more_rounds_keep_the_promise(flux, solver, earlier, world):
    def figures(latest):
        moments = latest.planes["exit"]["protons"]
        return np.array([moments[key] for key in ("current", "x_rms", "xp_rms")])

    changes = {"beam.0.current_density": f"{flux} A/m^2", "solver": solver}
    case = load_case(config("triode_rz"), QUICK | changes)
    iteration = Iteration(read_problem(case), world, depth=0)
    find_warm_start(earlier, case).apply(iteration)
    assert iteration.converge().verdict.converged
    answer = figures(iteration.history[-1])
    for _ in range(30):
        assert figures(iteration.next_round()) == pytest.approx(answer, rel=0.005)
    iteration.level.close()


def test_an_rz_result_starts_a_3d_case_and_a_quarter_the_whole(earlier, tmp_path):
    tables = config("triode_3d")
    del tables["electrode"][1]["offset"]
    small = {"grid.spacing": "0.5 mm", "beam.0.particles": 8000}
    quarter = {"grid.x": mm(0, 12), "grid.y": mm(-12, 0), "boundary.x_min": "mirror"}
    part = load_case(tables, small | quarter | {"boundary.y_max": "mirror"})
    first = hpcsim.run(part, tmp_path / "part", start_from=earlier)
    one_round = load_case(tables, small | {"solver.max_rounds": 1, "beam.0.particles": 32_000})
    second = hpcsim.run(one_round, tmp_path / "whole", start_from=tmp_path / "part/result.h5")
    assert first["converged"]
    assert_same_beam(beam(second), beam(first), tolerance=0.03, emittance_tolerance=0.1)


def test_what_cannot_start_a_case_is_refused(earlier, tmp_path):
    (tmp_path / "text").write_text("no result")
    for name, source, words in (
        ("slit_2d", earlier, "rz result cannot start a 2d case"),
        ("triode_rz", tmp_path, "does not exist"),
        ("triode_rz", tmp_path / "text", "not a result of hpcsim"),
    ):
        with pytest.raises(InputError, match=words):
            hpcsim.run(load_case(config(name), QUICK), tmp_path / "out", start_from=source)
