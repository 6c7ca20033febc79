"""The benchmarks run and report. What they measure is not judged here."""

import json

import pytest
from support import launch, settings


@pytest.mark.validation
def test_the_benchmarks_give_their_figures(tmp_path):
    small = settings({"grid.spacing": "1 mm", "beam.0.particles": 2000, "solver.tolerance": 0.1})
    options = "--repeats", 1, "--launcher", "mpirun --oversubscribe", "-o", tmp_path, *small
    process = launch("-m", "hpcsim", "bench", "kernels", "ranks", *options)
    assert process.returncode == 0, process.stdout + process.stderr
    figures = json.loads((tmp_path / "bench.json").read_text())
    assert {"triode_3d: speed-up on two ranks", "ray step in 3d: kernel"} <= figures.keys()
    assert all(figure["value"] > 0 for figure in figures.values())


def test_a_misspelt_benchmark_is_named(tmp_path):
    process = launch("-m", "hpcsim", "bench", "kernals", "-o", tmp_path)
    assert process.returncode == 2
    assert 'Did you mean "kernels"' in process.stderr
