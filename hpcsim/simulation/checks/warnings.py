"""Findings that do not stop a run, but that its user must hear of."""

from collections.abc import Iterator

from hpcsim.case.beams import CathodeBeam, FlatBeam
from hpcsim.case.magnets import magnet_key
from hpcsim.case.plasma import PositivePlasma
from hpcsim.case.schema import Case
from hpcsim.constants import ELEMENTARY_CHARGE
from hpcsim.fields.plasma import debye_length, plasma_of
from hpcsim.results.record import Round
from hpcsim.simulation.checks.map_edges import edge_warnings
from hpcsim.simulation.setup.problem import Problem

# The Debye lengths per cell, by model, beyond which the shipped cases err by several percent.
_WIDEST = {"positive": 10, "negative": 8}
_WALL_SCALES = 100  # A plasma floats a few temperatures above its wall.


def debye_lengths_per_cell(case: Case) -> float:
    """Return how wide the cells are, against the screening length of a case's plasma."""
    return float(case.nodes.spacing[case.nodes.axes].max() / debye_length(plasma_of(case)))


def is_too_coarse(case: Case) -> bool:
    """Return whether the cells are too wide for the sheath of a case's plasma."""
    return case.plasma is not None and debye_lengths_per_cell(case) > _WIDEST[case.plasma.model]


def conductor_potentials(case: Case) -> dict[str, float]:
    """Return the potentials (V) of the electrodes and of the faces that have one, by name."""
    potentials = {f'electrode "{each.name}"': each.potential for each in case.electrodes}
    for face, name in case.nodes.face_names.items():
        if (potential := case.nodes.faces[face].potential) is not None:
            potentials[name] = potential
    return potentials


def input_warnings(problem: Problem) -> list[str]:
    """Name what is amiss in a case's files, and what leaves the range of its models."""
    case, warnings = problem.case, list(problem.warnings)
    for number, magnet in enumerate(problem.magnets):
        warnings += edge_warnings(magnet_key(case.magnets[number], number), magnet, case.nodes)
    return [*warnings, *_plasma_warnings(case)]


def _plasma_warnings(case: Case) -> Iterator[str]:
    plasma = plasma_of(case)
    if case.plasma is None or not len(plasma.populations):
        return
    conductors = conductor_potentials(case)
    for name, potential in conductors.items():
        depth = plasma.sign * (potential - plasma.potential)
        if depth > plasma.populations["scale"].max():
            yield f"{name} attracts the plasma's particles, so the plasma model screens it"

    nearest = min(abs(each - plasma.potential) for each in conductors.values())
    if nearest > _WALL_SCALES * plasma.populations["scale"].max():
        yield f"the plasma's potential is {nearest:g} V from every conductor; check its reference"

    if is_too_coarse(case):
        width = debye_lengths_per_cell(case)
        limit = _WIDEST[case.plasma.model] * debye_length(plasma)
        yield (
            f"a cell is {width:.1f} Debye lengths wide, too coarse for the sheath; "
            f"use a spacing below {limit * 1e3:.2g} mm"
        )
    for beam in case.beams:
        if isinstance(case.plasma, PositivePlasma) and isinstance(beam, FlatBeam):
            bohm = beam.charge * case.plasma.electron_temperature / 2
            if beam.start_energy + beam.parallel_temperature / 2 < bohm * (1 - 1e-9):
                yield (
                    f'"{beam.name}" starts below the Bohm velocity, so no steady sheath need form; '
                    f"give it at least {bohm / ELEMENTARY_CHARGE:.3g} eV"
                )


def source_warnings(case: Case, last: Round, given: list[str]) -> Iterator[str]:
    """Name the beams that do not get under way, unless the warnings that were `given` do."""
    for beam, current, share in zip(case.beams, last.launched, last.misplaced, strict=True):
        if share > 0.01 and not any(f'"{beam.name}" starts inside' in each for each in given):
            yield f'{share:.0%} of "{beam.name}" starts inside an electrode or beyond a face'
        if isinstance(beam, CathodeBeam) and current == 0:
            yield f'"{beam.electrode}" emits nothing, because the field holds "{beam.name}" back'


def plane_warnings(last: Round) -> list[str]:
    """Name the planes that stay empty."""
    return [
        f'no ray reaches the plane "{plane}"'
        for plane, beams in last.planes.items()
        if not any(moments["transmission"] for moments in beams.values())
    ]


def unfinished_rays(case: Case, last: Round) -> Iterator[tuple[str, bool]]:
    """Yield a warning per beam with rays at the step limit, and whether it voids the answer."""
    for beam, share in zip(case.beams, last.ends[:, -1], strict=True):
        if share > 0:
            warning = (
                f'{100 * share:.3g}% of "{beam.name}" was still under way at the step limit; '
                "those rays are trapped, or solver.max_steps is too low"
            )
            yield warning, share > case.solver.tolerance
