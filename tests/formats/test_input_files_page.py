import re
import tomllib

import numpy as np
import pytest
from sample_files import dst, in_half_plane
from support import ROOT, grid, volts

from hpcsim import load_case
from hpcsim.formats import read_particles
from hpcsim.simulation.problem import read_problem


def test_the_snippets_of_the_page_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = np.loadtxt(in_half_plane(length=1e-3, field=1).splitlines())
    np.savetxt("solenoid.txt", rows[:, [1, 0, 3, 2]])
    (tmp_path / "beam.dst").write_bytes(dst([[0.1, 0, 0, 0, 0, 0.03]]))
    page = (ROOT / "docs/input-files.md").read_text()

    tables = tomllib.loads("".join(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)))
    tables |= {
        "grid": grid("3d", 1, x=(-5, 5), y=(-5, 5), z=(0, 9)),
        "boundary": {"z_max": volts(0)},
    }
    problem = read_problem(load_case(tables))
    assert problem.magnets[0].field(np.zeros((1, 3)))[0] == pytest.approx([0, 0, 0.1])

    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert capsys.readouterr().out == "rz (6, 17, 2) ()\n"
    assert read_particles("beam.h5").current == problem.stored["H+"].current == 0.0625
