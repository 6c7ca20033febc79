"""Checkpoints of each format must resume. The files beside this one are never written again."""

import shutil
from pathlib import Path

import pytest
from support import assert_same_beam

import hpcsim

DIODE = {
    "grid": {"geometry": "rz", "spacing": "0.5 mm", "r": ["0 m", "4 mm"], "z": ["0 m", "10 mm"]},
    "boundary": {"z_min": {"potential": "0 V"}, "z_max": {"potential": "-3 kV"}},
    "beam": [
        {
            "species": "H+",
            "source": "disc",
            "z": "0 m",
            "radius": "2 mm",
            "current": "1 mA",
            "energy": "100 eV",
            "transverse_temperature": "0.5 eV",
            "particles": 500,
        }
    ],
    "plane": [{"name": "exit", "z": "9 mm"}],
    "solver": {"tolerance": 1e-4},
}


#: Hot protons at the Bohm energy, in a channel that is too deep for whole rounds.
CHANNEL = {
    "grid": {"geometry": "2d", "spacing": "0.1 mm", "x": ["0 m", "2 mm"], "z": ["0 m", "7 mm"]},
    "boundary": {"x_min": "mirror", "x_max": {"potential": "0 V"}, "z_max": {"potential": "-1 kV"}},
    "plasma": {"model": "positive", "potential": "20 V", "electron_temperature": "5 eV"},
    "beam": [
        {
            "species": "H+",
            "source": "slit",
            "z": "0 m",
            "half_width": "2 mm",
            "current_density": "600 A/m^2",
            "energy": "2.5 eV",
            "transverse_temperature": "2 eV",
            "particles": 4000,
        }
    ],
    "plane": [{"name": "exit", "z": "6.9 mm"}],
}


def resumed_and_fresh(name, tables, rounds, world, tmp_path):
    folder, case = world.bcast(tmp_path), hpcsim.load_case(tables)
    if world.rank == 0:
        shutil.copy(Path(__file__).with_name(name), folder / "checkpoint.h5")
    world.Barrier()
    resumed, fresh = hpcsim.run(case, folder, world, resume=True), hpcsim.run(case, folder, world)
    assert (resumed["converged"], resumed["resumed_after"]) == (True, rounds)
    return (each["planes"]["exit"]["H+"] for each in (resumed, fresh))


def test_a_checkpoint_of_format_1_resumes(world, tmp_path):
    beams = resumed_and_fresh("checkpoint-1.h5", DIODE, 4, world, tmp_path)
    assert_same_beam(*beams, tolerance=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "rounds"),
    [
        pytest.param("checkpoint-1-smoothed.h5", 29, id="format 1, diverged and smoothed"),
        pytest.param("checkpoint-2.h5", 9, id="format 2, after a sweep"),
    ],
)
def test_a_checkpoint_of_a_deep_plasma_resumes(name, rounds, world, tmp_path):
    beams = resumed_and_fresh(name, CHANNEL, rounds, world, tmp_path)
    # Another way to the steady state draws the noise of the rays anew.
    assert_same_beam(*beams, tolerance=0.02, emittance_tolerance=0.05)
