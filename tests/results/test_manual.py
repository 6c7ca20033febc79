"""The commands and snippets of docs/results.md and docs/python-api.md."""

import re
import shlex
import shutil

import numpy as np
import pytest
from stored import invoke, stored
from support import CONFIGS, ROOT


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_second_snippet():
    names = {"result": stored("rz")}
    exec(blocks("python-api.md", "python")[1], names)
    assert names["on_axis"].shape == names["z"].shape == names["everything"].shape[1:]


@pytest.mark.validation
def test_the_commands(tmp_path, monkeypatch):
    shutil.copytree(stored("rz").path.parent, tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    case = (CONFIGS / "einzel_rz.toml").read_text()
    (tmp_path / "case.toml").write_text(re.sub(r'spacing = ".*"', 'spacing = "1 mm"', case))
    x, angle = np.mgrid[-20:21, -20:21].reshape(2, -1)
    np.savetxt("scan.csv", np.c_[x, angle, np.exp(-(x**2 + angle**2) / 20)], delimiter=",")
    for line in "".join(blocks("results.md", "sh")).splitlines():
        assert invoke(*shlex.split(line)[1:]).stdout
    made = "out/report.html", "meniscus.pdf", "out/vtk/result.vtm", "scan.png", "refine/refine.json"
    assert all((tmp_path / name).exists() for name in made)
