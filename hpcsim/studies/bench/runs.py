"""Benchmarks that time whole processes, as a user would."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.errors import HpcsimError
from hpcsim.results.folder import RESULT, SUMMARY
from hpcsim.studies.bench import Figure
from hpcsim.studies.examples import examples

_RANKS = 2


class Runs:
    """Each figure is that of the median run of `repeats`, with the kernels compiled."""

    def __init__(self, launcher: list[str], repeats: int, changes: list[str]) -> None:
        self._launcher, self._repeats, self._changes = launcher, repeats, changes
        self._known: dict[tuple[object, ...], dict[str, Any]] = {}

    def cases(self) -> Iterator[Figure]:
        """The reference cases on two ranks, with their phases."""
        for case in "triode_rz", "triode_3d", "hminus_3d":
            run = self._median(case)
            phases = {key: run["seconds"][key] for key in ("setup", "field", "rays")}
            yield Figure(case, run["wall"], "s")
            for phase, seconds in (
                phases | {"the rest": run["wall"] - sum(phases.values())}
            ).items():
                yield Figure(f"{case}: {phase}", seconds, "s")

    def ranks(self) -> Iterator[Figure]:
        """Two ranks against one."""
        one, two = self._median("triode_3d", ranks=1), self._median("triode_3d")
        yield Figure("triode_3d on one rank", one["wall"], "s")
        yield Figure("triode_3d: speed-up on two ranks", one["wall"] / two["wall"], "")

    def first(self) -> Iterator[Figure]:
        """What the very first run spends on compiling."""
        warm = self._median("triode_rz")["wall"]
        with tempfile.TemporaryDirectory() as empty:
            yield Figure(
                "first run: extra time", self._run("triode_rz", cache=empty)["wall"] - warm, "s"
            )

    def large(self) -> Iterator[Figure]:
        """12 million nodes, against the case's own grid."""
        base, run = (
            self._median("triode_3d"),
            self._run("triode_3d", "grid.spacing=0.125 mm", "beam.0.particles=1600000"),
        )
        yield from self._of_large("0.125 mm", run)
        for cost in "field per node", "rays per step":
            yield Figure(f"0.125 mm: {cost} against 0.25 mm", run[cost] / base[cost], "")

    def huge(self) -> Iterator[Figure]:
        """45 million nodes, which take 12 GB."""
        yield from self._of_large(
            "0.08 mm", self._run("triode_3d", "grid.spacing=0.08 mm", "beam.0.particles=1600000")
        )

    def chopper(self) -> Iterator[Figure]:
        """The chopper, and the memory of a run that is ten times as long."""
        yield Figure("chopper", self._median("chopper")["wall"], "s")
        quick = "grid.spacing=1 mm", "time.start=empty", "time.average_from=0 ns"
        short, long = (self._run("chopper", *quick, f"time.duration={ns} ns") for ns in (300, 3000))
        yield Figure(
            "chopper: memory after 3 µs against 0.3 µs", long["memory"] / short["memory"], ""
        )

    def _of_large(self, name: str, run: dict[str, Any]) -> Iterator[Figure]:
        yield Figure(f"{name}: time", run["wall"], "s")
        yield Figure(
            f"{name}: peak memory", run["memory"] / np.prod(run["grid"]["nodes"]), "bytes/node"
        )

    def _median(self, case: str, ranks: int = _RANKS) -> dict[str, Any]:
        if (case, ranks) not in self._known:
            if not any(key[0] == case for key in self._known):
                self._run(case)
            runs = sorted(
                (self._run(case, ranks=ranks) for _ in range(self._repeats)),
                key=lambda run: run["wall"],
            )
            self._known[case, ranks] = runs[len(runs) // 2]
        return self._known[case, ranks]

    def _run(
        self, case: str, *changes: str, ranks: int = _RANKS, cache: str | None = None
    ) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            command = [*self._launcher, "-n", str(ranks), sys.executable, "-m", "hpcsim", "run"]
            command += [str(examples()[case]), f"--output={folder}"]
            command += [f"--set={change}" for change in (*changes, *self._changes)]
            environment, started = (
                os.environ | ({"HPCSIM_CACHE": cache} if cache else {}),
                time.perf_counter(),
            )
            process = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, text=True, env=environment
            )
            wall = time.perf_counter() - started
            if process.returncode:
                said = (process.stderr.strip("-\n ") or process.stdout)[-1000:]
                raise HpcsimError(f"{case} ended with status {process.returncode}:\n{said}")
            return {"wall": wall, **_read(Path(folder))}


def _read(folder: Path) -> dict[str, Any]:
    summary = json.loads((folder / SUMMARY).read_text())
    with h5py.File(folder / RESULT) as file:
        history = file["hpcsim/history"]
        is_full = (history["level"][()] == 0) & (history["rays"][()] == history["rays"][-1])
        field, rays = (history["seconds"][phase][()][is_full] for phase in ("field", "rays"))
        return summary | {
            "memory": int(file["hpcsim/ranks/peak_memory"][()].sum()),
            "field per node": float(field.mean() / np.prod(summary["grid"]["nodes"])),
            "rays per step": float(rays.sum() / history["ray_steps"][()][is_full].sum()),
        }
