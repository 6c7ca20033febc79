"""Benchmarks of single kernels on one core, and of the peak performance of that core."""

import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcsim.benchmarks import Figure
from hpcsim.case.loading import load_case
from hpcsim.case.reading import read_toml
from hpcsim.compiled.lanes import LANES
from hpcsim.compiled.peak_flops import multiply_and_add
from hpcsim.geometry.node_counts import count_nodes
from hpcsim.installation.examples import examples
from hpcsim.simulation.iteration.loop import Iteration
from hpcsim.simulation.level import Level
from hpcsim.simulation.setup.problem import read_problem
from hpcsim.simulation.transient.stepper import Stepper

_NANO = 1e9
_TRIANGLES = 200_000  # In each STL part.
_FINE_SPACING = "0.133 mm"  # Gives 10 million nodes.


class Kernels:
    """The kernel benchmarks. A repeated measurement reports the best of `repeats` + 2 timings."""

    def __init__(self, repeats: int, changes: dict[str, Any]) -> None:
        self._repeats, self._changes = repeats + 2, changes

    def kernels(self) -> Iterator[Figure]:
        """Time a ray step, a multigrid cycle and a particle push, and measure the core's limits."""
        source, target = np.ones((2, 2**25))
        seconds = self._best_time(lambda: np.copyto(target, source))
        yield Figure("limit: copying memory", 2 * source.nbytes / seconds / 1e9, "GB/s")
        table, turns = np.ones((1, LANES)), 2**22
        operations = 16 * LANES * turns  # Eight multiplications and eight additions per turn.
        rate = operations / self._best_time(lambda: multiply_and_add(table, turns))
        yield Figure("limit: arithmetic in single precision", rate / 1e9, "Gflop/s")

        with self._last_level(examples()["triode_3d"]) as level:
            yield Figure("ray step in 3d: kernel", self._ray_kernel(level), "ns")
            cost = _NANO * self._best_time(level.trace_rays) / level.trace_rays().steps
            yield Figure("ray step in 3d: with launch and field", cost, "ns")
            cost = self._krylov_step(level)
            yield Figure("Krylov step with its multigrid cycle", cost, "ns/unknown")
        many_particles = {"beam.0.particles": 10**6, "solver.max_rounds": 1}
        with self._last_level(examples()["chopper"], many_particles) as level:
            stepper = Stepper(level)
            stepper.fill()
            launched = stepper.launch()
            seconds = self._best_time(lambda: stepper.push(launched[:0]))
            rate = len(stepper.particles) / seconds
            yield Figure("push and deposit in 3d", rate / 1e6, "million/s")

    def stl(self) -> Iterator[Figure]:
        """Compare the triode as three STL parts of 200,000 thin triangles with its outlines."""
        tables = read_toml(examples()["triode_3d"])
        with self._last_level(tables) as outlined, tempfile.TemporaryDirectory() as folder:
            for electrode in tables["electrode"]:
                path = Path(folder, f"{electrode['name']}.stl")
                _write_revolved(path, np.array(electrode.pop("outline")["points"]))
                electrode["stl"] = {"file": str(path), "unit": "mm"}
            case = load_case(tables, {"grid.spacing": _FINE_SPACING} | self._changes)
            started = time.perf_counter()
            problem = read_problem(case)
            yield Figure("STL: reading three parts", time.perf_counter() - started, "s")
            seconds = self._best_time(
                lambda: count_nodes(case, problem.geometry.solids(case.nodes)), 1
            )
            yield Figure("STL: cutting them into 10 million nodes", seconds, "s")
            with self._last_level(tables) as meshed:
                pairs = [  # Alternate, so that a slow period of the machine affects both.
                    [self._best_time(each.trace_rays, 1) for each in (meshed, outlined)]
                    for _ in range(self._repeats)
                ]
            yield Figure("STL: tracing against outlines", np.divide(*np.min(pairs, axis=0)), "")

    @contextmanager
    def _last_level(self, source: Any, changes: dict[str, Any] | None = None) -> Iterator[Level]:
        case = load_case(source, (changes or {}) | self._changes)
        iteration = Iteration(read_problem(case), MPI.COMM_SELF)
        iteration.converge()
        yield iteration.level
        iteration.level.close()

    def _best_time(self, action: Callable[[], object], repeats: int | None = None) -> float:
        return min(timeit.repeat(action, number=1, repeat=repeats or self._repeats))

    def _ray_kernel(self, level: Level) -> float:
        traces = [level.trace_rays() for _ in range(self._repeats)]
        return min(_NANO * trace.kernel_seconds / trace.steps for trace in traces)

    def _krylov_step(self, level: Level) -> float:
        times, density = [], level.poisson.implied_density()
        for number in range(self._repeats):
            started = time.perf_counter()
            report = level.poisson.solve(density * (1 + 1e-3 * (-1) ** number), 1e-6)
            times.append((time.perf_counter() - started) / report.krylov_steps)
        return float(_NANO * min(times) / level.poisson.free.sum())


def _write_revolved(path: Path, outline: np.ndarray) -> None:
    import trimesh

    profile = np.vstack([outline, outline[:1]])[:, ::-1]
    sections = _TRIANGLES // (2 * len(outline))
    trimesh.creation.revolve(profile, sections=sections, process=False).export(path)
