"""How often the iteration converges on random extractors, how near it ends, and at what cost."""

import json
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcsim.benchmarks import Figure
from hpcsim.benchmarks.extractors import Extractor, Tables
from hpcsim.case.loading import load_case
from hpcsim.errors import HpcsimError
from hpcsim.results.folder import write_text
from hpcsim.results.record import Outcome
from hpcsim.simulation.drivers.precompile import precompile
from hpcsim.simulation.iteration.loop import Iteration
from hpcsim.simulation.setup.problem import read_problem

CASES = "robustness.json"
_FIGURES = "current", "x_rms", "xp_rms"


@dataclass
class Trial:
    """What became of one extractor. Times are those of the iteration on one rank, in seconds."""

    seed: int
    verdict: str = ""
    crashed: bool = False
    converged: bool = False
    sweeps: int = 0
    seconds: float = 0.0
    #: The largest relative difference in the ions' current, size or divergence at the exit from a
    #: run with a tenth of the tolerance, over the tolerance; and whether that run converged.
    error: float | None = None
    tight_converged: bool = False
    easy_seconds: float | None = None  # Of its easy twin, if it needed sweeps.


def robustness(seeds: range, overrides: dict[str, Any], folder: Path) -> Iterator[Figure]:
    """Try an extractor for each seed. The file of trials grows as they end."""
    precompile(MPI.COMM_SELF, lambda _: None)
    # The first run of a process loads the kernels, and must not be timed.
    _iterate(Extractor.draw(seeds[0]).tables(is_easy=True), overrides)
    trials = []
    for seed in seeds:
        trials.append(try_extractor(seed, overrides))
        write_text(folder / CASES, json.dumps(list(map(asdict, trials)), indent=1) + "\n")
    yield from figures_of(trials)


def figures_of(trials: list[Trial]) -> Iterator[Figure]:
    """Sum up some trials."""
    shares = {
        "converged": [each.converged for each in trials],
        "crashed": [each.crashed for each in trials],
        "needed sweeps": [each.sweeps > 0 for each in trials],
        "within the tolerance": [each.error is not None and each.error <= 1 for each in trials],
        "converged with a tenth of it": [each.tight_converged for each in trials],
    }
    yield Figure("extractors", len(trials), "")
    for name, flags in shares.items():
        yield Figure(f"extractors: {name}", 100 * float(np.mean(flags)), "%")
    if ratios := [each.seconds / each.easy_seconds for each in trials if each.easy_seconds]:
        for name, percentile in ("median", 50), ("nine in ten", 90), ("worst", 100):
            ratio = float(np.percentile(ratios, percentile))
            yield Figure(f"with sweeps against easy: {name}", ratio, "")


def try_extractor(seed: int, overrides: dict[str, Any]) -> Trial:
    """Run an extractor as it is, with a tenth of the tolerance, and made easy."""
    extractor, trial = Extractor.draw(seed), Trial(seed)
    tables = extractor.tables()
    tolerance = load_case(tables, overrides).solver.tolerance
    try:
        outcome, trial.seconds = _iterate(tables, overrides)
        trial.converged, trial.verdict = outcome.verdict.converged, outcome.verdict.reason
        trial.sweeps = sum(each.is_sweep for each in outcome.history)
        if trial.converged:
            tight, _ = _iterate(tables, overrides | {"solver.tolerance": tolerance / 10})
            trial.error = _difference(outcome, tight) / tolerance
            trial.tight_converged = tight.verdict.converged
        if trial.sweeps:
            _, trial.easy_seconds = _iterate(extractor.tables(is_easy=True), overrides)
    except HpcsimError:
        raise
    except Exception as error:  # To count such faults is the benchmark's job.
        trial.crashed, trial.verdict = True, f"{type(error).__name__}: {error}"
    return trial


def _iterate(tables: Tables, overrides: dict[str, Any]) -> tuple[Outcome, float]:
    problem, started = read_problem(load_case(tables, overrides)), time.perf_counter()
    iteration = Iteration(problem, MPI.COMM_SELF)
    outcome = iteration.converge()
    iteration.level.close()
    return outcome, time.perf_counter() - started


def _difference(outcome: Outcome, reference: Outcome) -> float:
    got, wanted = (
        np.array([each.history[-1].planes["exit"]["ions"][key] or 0.0 for key in _FIGURES])
        for each in (outcome, reference)
    )
    return float(np.max(np.abs(got - wanted) / np.maximum(wanted, 1e-300)))
