"""How far to trust a result: the same case on a coarser and a finer grid, and with more rays."""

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

_SAFETY = 1.25  # Roache's factor for a grid convergence index from three grids.
#: Below this order the grids approach no limit. The scheme is of second order where all is smooth.
LOWEST_ORDER, _HIGHEST_ORDER = 0.5, 2.0
_NOISIER = 3.0  # The iteration leaves this much more in an emittance than in a size.
_COUNTED = AimedBeam, CathodeBeam  # The beams whose number of rays the case chooses.
_RESULTS = "planes", "totals", "currents", "powers", "peak_fields", "meniscus", "pulses"
#: Results that are judged against another, since they may be 0 by symmetry.
_SCALES = {f"{axis}_mean": f"{axis}_rms" for axis in ("x", "xp", "y", "yp")}


class Estimate(NamedTuple):
    """A result of the case as it is given, and bounds on its error in the same unit."""

    value: float
    error: float  # The sum of the next three.
    grid: float
    rays: float
    iteration: float
    best: float  # Extrapolated to no spacing, and with more rays.
    order: float | None  # At which the grid's error falls, if the three grids show one.


def estimate(
    values: dict[str, float], spacings: dict[str, float], ray_factor: float, unsettled: float = 0.0
) -> Estimate:
    """Judge the value of the run CASE by those of the other runs, of which some may be missing."""
    value = values[CASE]
    steps = {
        name: (values[name] - value, spacings[name] / spacings[CASE])
        for name in (COARSER, FINER)
        if name in values
    }
    order = _observed_order(*steps[COARSER], *steps[FINER]) if len(steps) == 2 else None
    assumed = 1.0 if order is None else min(max(order, LOWEST_ORDER), _HIGHEST_ORDER)
    errors = {name: change / (ratio**assumed - 1) for name, (change, ratio) in steps.items()}
    if order is None and len(steps) == 2:  # The values swing, and their range bounds the swing.
        errors[COARSER] = steps[COARSER][0]
    grid = _SAFETY * max(map(abs, errors.values()))
    change = values.get(MORE_RAYS, value) - value
    rays = abs(change) / (1 - ray_factor**-0.5)  # As for random rays; ours do better.
    is_regular = order is not None and order >= LOWEST_ORDER
    best = (value - errors[FINER] if is_regular else values.get(FINER, value)) + change
    return Estimate(value, grid + rays + unsettled, grid, rays, unsettled, best, order)


def _observed_order(coarser: float, wide: float, finer: float, narrow: float) -> float | None:
    """Return p for which changes at the spacings `wide` and `narrow` fit an error of c h^p."""
    from scipy.optimize import brentq

    if coarser * finer >= 0:
        return None

    def miss(order: float) -> float:
        return float((wide**order - 1) / (1 - narrow**order) + coarser / finer)

    low, high = 1e-3, 8.0
    return 0.0 if miss(low) >= 0 else high if miss(high) <= 0 else float(brentq(miss, low, high))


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
        summaries[name], verdict = summary, "converged" if summary["converged"] else "NOT CONVERGED"
        nodes = "x".join(map(str, summary["grid"]["nodes"]))
        announce(f"{name:9} grid {nodes:>11}  {verdict} in {summary['seconds']['total']:.1f} s")
    study = _judge(case, summaries, ray_factor, warnings)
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
    """Yield each run's changes; that of CASE must be in `summaries` before the next is taken.

    The grids keep the same rays, so that their differences show the grid alone.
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
        if isinstance(beam, _COUNTED):
            rays = math.ceil(ray_factor * max(beam.particles, fewest))
            more[f"beam.{beam.name}.particles"] = rays
        elif not isinstance(beam, ListedBeam):
            warnings.append(f'the rays of "{beam.name}" come from a file, and count as exact')
    if more:
        yield MORE_RAYS, more


def _judge(
    case: Case, summaries: dict[str, dict[str, Any]], ray_factor: float, warnings: list[str]
) -> dict[str, Any]:
    base = summaries[CASE]
    spacings = {
        name: math.prod(each["grid"]["spacing"]) ** (1 / len(each["grid"]["spacing"]))
        for name, each in summaries.items()
    }
    unsettled = [name for name, each in summaries.items() if not each["converged"]]
    warnings += [
        f'the run "{name}" has not converged: {summaries[name]["verdict"]}' for name in unsettled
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
        leftover = min(case.solver.tolerance, base["residual"] or 0.0)  # None if in time.

        def judge(values: dict[str, float], scale: float) -> Estimate:
            return estimate(values, spacings, ray_factor, leftover * scale)

        if MORE_RAYS not in usable and any(isinstance(beam, _COUNTED) for beam in case.beams):
            warnings.append(f'without the run "{MORE_RAYS}", the errors leave out that of the rays')
        for key in filter(base.__contains__, _RESULTS):
            results[key] = _estimates({name: each.get(key) for name, each in usable.items()}, judge)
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
        "converged": bool(results) and not unsettled,
        "warnings": warnings,
        "runs": runs,
        **results,
    }


def _estimates(
    trees: dict[str, Any], judge: Callable[[dict[str, float], float], Estimate]
) -> dict[str, Any] | None:
    """Mirror a part of the summaries, by run, with an estimate in the place of each number."""
    if not isinstance(base := trees[CASE], dict):
        return None
    found: dict[str, Any] = {}
    for key, value in base.items():
        members: dict[str, Any] = {name: (tree or {}).get(key) for name, tree in trees.items()}
        if isinstance(value, dict):
            found[key] = _estimates(members, judge)
        elif None in members.values():  # A beam that misses a plane in some run.
            found[key] = None
        else:
            scale = abs(base[_SCALES.get(key, key)]) * (_NOISIER if "emittance" in key else 1)
            found[key] = {**judge(members, scale)._asdict(), "runs": members}
    return found
