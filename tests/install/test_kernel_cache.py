"""A compiled kernel must never outlive a change to anything that was compiled into it."""

import os
import shutil
import subprocess
import sys
import tomllib

import pytest
from support import ROOT

from hpcsim.compiled import jit


@pytest.mark.parametrize(
    ("edited", "recompiles"),
    [
        ("particles/layout.py", True),
        ("parallel/partition.py", True),
        ("constants.py", True),
        ("plots/style.py", False),
    ],
)
def test_the_cache_follows_every_file_that_a_kernel_can_see(edited, recompiles, tmp_path):
    package = tmp_path / "hpcsim"
    shutil.copytree(ROOT / "hpcsim", package, ignore=shutil.ignore_patterns("__pycache__"))

    def folder():
        code = "from hpcsim.compiled.jit import cache_folder; print(cache_folder())"
        variables = os.environ | {"HPCSIM_CACHE": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=variables)

    before = folder()
    with (package / edited).open("a") as file:
        file.write("ANOTHER = 1\n")
    assert (folder() != before) == recompiles


def test_the_key_leaves_out_only_packages_that_no_kernel_may_import():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    layers, left_out = contracts["contracts"][0]["layers"], list(jit._PACKAGES_ABOVE_KERNELS)
    assert layers[: len(left_out)] == left_out

    def stray():
        pass

    stray.__module__ = "hpcsim.plots.style"
    with pytest.raises(TypeError, match="does not cover"):
        jit.kernel(stray)
