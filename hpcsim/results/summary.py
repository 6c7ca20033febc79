"""The content of summary.json: SI values for the whole beam, with mirrors undone."""

from typing import Any

import numpy as np

from hpcsim.case.schema import Case
from hpcsim.results.record import Outcome
from hpcsim.version import __version__

FORMAT_VERSION = 1


def summarise(case: Case, outcome: Outcome, ranks: int, seconds: float) -> dict[str, Any]:
    """Return the summary of a run that took `seconds` up to the writing of its results."""
    grid, history, last = case.nodes, outcome.history, outcome.history[-1]
    phases = {phase: sum(each.seconds[phase] for each in history) for phase in last.seconds}
    return {
        "format_version": FORMAT_VERSION,
        "hpcsim_version": __version__,
        "title": case.title,
        "converged": outcome.verdict.converged,
        "verdict": outcome.verdict.reason,
        "warnings": outcome.warnings,
        "rounds": len(history),
        "rounds_on_final_grid": sum(each.level == 0 for each in history),
        "residual": last.residual,
        "ranks": ranks,
        "grid": {
            "geometry": grid.geometry,
            "nodes": list(last.shape),
            "spacing": grid.spacing[grid.axes].tolist(),
        },
        "planes": last.planes,
        "currents": {
            beam.name: _currents(case, float(launched), shares)
            for beam, launched, shares in zip(case.beams, last.launched, last.ends, strict=True)
        },
        "seconds": {"total": seconds, **phases},
    }


def _currents(case: Case, launched: float, shares: np.ndarray) -> dict[str, Any]:
    currents = (launched * shares).tolist()
    on_faces = currents[len(case.electrodes) :]
    return {
        "launched": launched,
        "electrodes": {each.name: currents[index] for index, each in enumerate(case.electrodes)},
        "faces": {name: on_faces[face] for face, name in case.nodes.face_names.items()},
        "unfinished": currents[-1],
    }
