"""What a time-dependent run adds to the summary and to the result file."""

from typing import Any

import numpy as np

from hpcsim.case.grid import Z
from hpcsim.diagnostics.pulses import pulse_figures
from hpcsim.parallel.reductions import total
from hpcsim.simulation.transient.records import Records
from hpcsim.simulation.transient.stepper import Stepper


def time_arrays(stepper: Stepper, records: Records) -> dict[str, np.ndarray]:
    """Return the records under /hpcsim/time; see docs/time-dependent.md."""
    level, edges = stepper.level, records.edges()
    charges = total(level.decomposition.communicator, records.charges[: len(edges) - 1])
    currents = charges / np.diff(edges)[:, None, None]
    drives = level.problem.drives
    return {
        "edges": edges,
        "launched": currents[..., 0],
        "planes": currents[..., 1 + level.tracer.plane_numbers],
        "ends": currents[..., records.first_conductor :],
        "driven": np.array([drive.number for drive in drives], dtype=int),
        "potentials": np.reshape(
            [[drive.at(time) for drive in drives] for time in edges], (len(edges), -1)
        ),
    }


def summarise_time(
    stepper: Stepper, records: Records, arrays: dict[str, np.ndarray]
) -> dict[str, Any]:
    """Return the summary's "time" and "pulses". All ranks call this together."""
    level, clock, edges = stepper.level, stepper.clock, arrays["edges"]
    case, communicator, widths = level.case, level.decomposition.communicator, np.diff(edges)
    balance = {
        "initial": total(communicator, records.initial),
        "injected": widths @ arrays["launched"],
        "collected": widths @ arrays["ends"].sum(axis=2),
        "in_flight": total(communicator, records.in_flight()),
    }
    pulses = {}
    for number, plane in enumerate(case.planes):
        currents, arrivals = arrays["planes"][..., number], _earliest_arrivals(stepper, plane.z)
        beams = zip(case.beams, currents.T, arrivals, strict=True)
        pulses[plane.name] = {
            **pulse_figures(edges, currents.sum(axis=1), max(arrivals)),
            "beams": {beam.name: pulse_figures(edges, own, first) for beam, own, first in beams},
        }
    time = {
        "reached": stepper.time,
        "step": clock.step,
        "steps": stepper.steps,
        "step_limits": clock.limits,
        "average_from": records.first_averaged * clock.step,
        "particle_steps": int(total(communicator, stepper.counts["particle_steps"])),
        "charge": {
            beam.name: {key: float(values[number]) for key, values in balance.items()}
            for number, beam in enumerate(case.beams)
        },
    }
    return {"time": time, "pulses": pulses}


def _earliest_arrivals(stepper: Stepper, z: float) -> list[float]:
    """Return, by beam, the time (s) before which an empty start leaves a plane without beam."""
    arrivals = []
    for source, speed in zip(stepper.level.sources, stepper.clock.top_speeds, strict=True):
        start = source.positions(np.array([0]))[0, Z]
        arrivals.append(0.0 if stepper.head_start or not speed else abs(z - start) / speed)
    return arrivals
