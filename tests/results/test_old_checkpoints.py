"""checkpoint-1.h5 holds four rounds of this case, in format 1. It is never written again."""

import shutil
from pathlib import Path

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


def test_a_checkpoint_of_format_1_resumes(world, tmp_path):
    shutil.copy(Path(__file__).with_name("checkpoint-1.h5"), tmp_path / "checkpoint.h5")
    case = hpcsim.load_case(DIODE)
    resumed, fresh = hpcsim.run(case, tmp_path, resume=True), hpcsim.run(case, tmp_path)
    assert (resumed["converged"], resumed["resumed_after"]) == (True, 4)
    assert_same_beam(*(each["planes"]["exit"]["H+"] for each in (resumed, fresh)), tolerance=1e-3)
