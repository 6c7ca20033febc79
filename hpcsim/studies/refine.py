"""Error estimates: run the same case on a coarser grid, on a finer grid, and with more rays."""

import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hpcsim.case.beams import AimedBeam, CathodeBeam, ListedBeam
from hpcsim.case.loading import change_case
from hpcsim.case.schema import Case
from hpcsim.errors import InputError
from hpcsim.parallel.failure import on_first_rank
from hpcsim.parallel.startup import Communicator
from hpcsim.results.folder import prepare_folder, write_text

REFINEMENT = "refine.json"
#: The runs, in their order and by the names of their folders.
CASE, COARSER, FINER, MORE_RAYS = "case", "coarser", "finer", "more-rays"

_SAFETY_FACTOR = 1.25  # Roache's factor for a grid convergence index from three grids.
LOWEST_ORDER = 0.5  # Below this observed order, the results do not converge with the grid.
_HIGHEST_ORDER = 2.0  # The order of the scheme where the solution is smooth.
_EMITTANCE_ERROR_FACTOR = 3.0  # The iteration error of an emittance, over that of a size.
_SAMPLED_BEAMS = AimedBeam, CathodeBeam  # The case sets their number of rays.
_RESULTS = "planes", "totals", "currents", "powers", "peak_fields", "meniscus", "pulses"
#: A mean may be 0 by symmetry, so its iteration error scales with the rms value.
_SCALES = {f"{axis}_mean": f"{axis}_rms" for axis in ("x", "xp", "y", "yp")}


class Estimate(NamedTuple):
    """A result of the case as it is given, and bounds on its error in the same unit."""

    value: float
    error: float  # The sum of the next three.
    grid: float
    rays: float
    iteration: float
    best: float  # Extrapolated to zero spacing, and corrected by the run with more rays.
    order: float | None  # The observed order of convergence, if the three grids show one.


def estimate(
    values: dict[str, float], spacings: dict[str, float], ray_factor: float, iteration: float = 0.0
) -> Estimate:
    """Estimate the error of the run CASE from the other runs. Some of those may be missing."""
    value = values[CASE]
    steps = {
        name: (values[name] - value, spacings[name] / spacings[CASE])
        for name in (COARSER, FINER)
        if name in values
    }
    order = _observed_order(*steps[COARSER], *steps[FINER]) if len(steps) == 2 else None
    assumed = 1.0 if order is None else min(max(order, LOWEST_ORDER), _HIGHEST_ORDER)
    errors = {name: change / (ratio**assumed - 1) for name, (change, ratio) in steps.items()}
    if order is None and len(steps) == 2:  # The values oscillate, so use the whole difference.
        errors[COARSER] = steps[COARSER][0]
    grid = _SAFETY_FACTOR * max(map(abs, errors.values()))
    change = values.get(MORE_RAYS, value) - value
    rays = abs(change) / (1 - ray_factor**-0.5)  # As for random rays; ours converge faster.
    is_regular = order is not None and order >= LOWEST_ORDER
    extrapolated = value - errors[FINER] if is_regular else values.get(FINER, value)
    best = extrapolated + change
    return Estimate(value, grid + rays + iteration, grid, rays, iteration, best, order)


def _observed_order(coarser: float, wide: float, finer: float, narrow: float) -> float | None:
    """Return the order p of an error c h^p that fits the changes on the two other grids.

    `coarser` and `finer` are the changes at the relative spacings `wide` and `narrow`.
    """
    from scipy.optimize import brentq

    if coarser * finer >= 0:
        return None

    def mismatch(order: float) -> float:
        return float((wide**order - 1) / (1 - narrow**order) + coarser / finer)

    low, high = 1e-3, 8.0
    if mismatch(low) >= 0:
        return 0.0
    if mismatch(high) <= 0:
        return high
    return float(brentq(mismatch, low, high))


def refine(
    case: Case,
    folder: Path,
    communicator: Communicator,
    *,
    ratio: float = 1.5,
    ray_factor: float = 4.0,
    announce: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Make the runs in subfolders, write refine.json and return it. All ranks call this."""
    from hpcsim.simulation.run import run

    on_first_rank(communicator, lambda: prepare_folder(folder))
    summaries, warnings = dict[str, dict[str, Any]](), list[str]()
    for name, changes in _variants(case, ratio, ray_factor, summaries, warnings):
        try:
            variant = change_case(case, changes) if changes else case
            summary = run(variant, folder / name, communicator)
        except InputError as error:
            if name == CASE:
                raise
            warnings.append(f'the run "{name}" is not possible ({error.key}: {error.cause})')
            continue
        summaries[name] = summary
        verdict = "converged" if summary["converged"] else "NOT CONVERGED"
        nodes = "x".join(map(str, summary["grid"]["nodes"]))
        announce(f"{name:9} grid {nodes:>11}  {verdict} in {summary['seconds']['total']:.1f} s")
    study = _error_report(case, summaries, ray_factor, warnings)
    text = json.dumps(study, indent=1, allow_nan=False) + "\n"
    on_first_rank(communicator, lambda: write_text(folder / REFINEMENT, text))
    return study


def _variants(
    case: Case,
    ratio: float,
    ray_factor: float,
    summaries: dict[str, dict[str, Any]],
    warnings: list[str],
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and the changed keys of each run.

    The caller must put the summary of CASE into `summaries` before it asks for the next run.
    All grids use the same rays, so that their results differ only by the grid error.
    """
    from hpcsim.simulation.transient.clock import FEWEST_IN_FLIGHT

    yield CASE, {}
    for name, factor in (COARSER, ratio), (FINER, 1 / ratio):
        changes = {"grid.spacing": f"{case.nodes.cell_size * factor!r} m"}
        if case.time:  # A step that the user or a waveform sets would not follow the grid.
            changes["time.step"] = f"{summaries[CASE]['time']['step'] * factor!r} s"
        yield name, changes
    fewest, more = FEWEST_IN_FLIGHT if case.time else 0, {}
    for beam in case.beams:
        if isinstance(beam, _SAMPLED_BEAMS):
            rays = math.ceil(ray_factor * max(beam.particles, fewest))
            more[f"beam.{beam.name}.particles"] = rays
        elif not isinstance(beam, ListedBeam):
            warnings.append(f'the rays of "{beam.name}" come from a file, and count as exact')
    if more:
        yield MORE_RAYS, more


def _error_report(
    case: Case, summaries: dict[str, dict[str, Any]], ray_factor: float, warnings: list[str]
) -> dict[str, Any]:
    base = summaries[CASE]
    spacings = {
        name: math.prod(each["grid"]["spacing"]) ** (1 / len(each["grid"]["spacing"]))
        for name, each in summaries.items()
    }
    unconverged = [name for name, each in summaries.items() if not each["converged"]]
    warnings += [
        f'the run "{name}" has not converged: {summaries[name]["verdict"]}' for name in unconverged
    ]
    warnings += base["warnings"]
    usable = {
        name: each
        for name, each in summaries.items()
        if each["converged"]
        and (name in (CASE, MORE_RAYS) or abs(spacings[name] / spacings[CASE] - 1) > 0.02)
    }
    results: dict[str, Any] = {}
    if CASE in usable and {COARSER, FINER} & usable.keys():
        residual = min(case.solver.tolerance, base["residual"] or 0.0)  # None if time-dependent.

        def estimate_one(values: dict[str, float], scale: float) -> Estimate:
            return estimate(values, spacings, ray_factor, residual * scale)

        if MORE_RAYS not in usable and any(isinstance(beam, _SAMPLED_BEAMS) for beam in case.beams):
            warnings.append(f'without the run "{MORE_RAYS}", the errors leave out that of the rays')
        for key in filter(base.__contains__, _RESULTS):
            trees = {name: each.get(key) for name, each in usable.items()}
            results[key] = _estimates(trees, estimate_one)
    else:
        warnings.append(
            "there are no estimates without the case and one other grid, both converged"
        )
    runs = {
        name: {
            "converged": each["converged"],
            "spacing": spacings[name],
            "nodes": each["grid"]["nodes"],
        }
        for name, each in summaries.items()
    }
    return {
        "converged": bool(results) and not unconverged,
        "warnings": warnings,
        "runs": runs,
        **results,
    }


def _estimates(
    trees: dict[str, Any], estimate_one: Callable[[dict[str, float], float], Estimate]
) -> dict[str, Any] | None:
    """Copy a part of the summary, with an estimate in place of each number. `trees` is by run."""
    if not isinstance(base := trees[CASE], dict):
        return None
    found: dict[str, Any] = {}
    for key, value in base.items():
        members: dict[str, Any] = {name: (tree or {}).get(key) for name, tree in trees.items()}
        if isinstance(value, dict):
            found[key] = _estimates(members, estimate_one)
        elif None in members.values():  # A beam that misses a plane in some run.
            found[key] = None
        else:
            factor = _EMITTANCE_ERROR_FACTOR if "emittance" in key else 1
            scale = abs(base[_SCALES.get(key, key)]) * factor
            found[key] = {**estimate_one(members, scale)._asdict(), "runs": members}
    return found
