"""Findings that do not stop a run, but that its user must hear of."""

from collections.abc import Iterator

import numpy as np

from hpcsim.case.schema import Case
from hpcsim.constants import ELEMENTARY_CHARGE
from hpcsim.geometry.cut import Cut
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.reductions import total
from hpcsim.results.record import Round


def geometry_warnings(case: Case, decomposition: Decomposition, cut: Cut) -> list[str]:
    """Name the electrodes that the grid does not see, or that short each other."""
    communicator, electrodes = decomposition.communicator, case.electrodes
    links = total(communicator, np.bincount(cut.links["conductor"], minlength=len(cut.potentials)))
    warnings = [
        f'electrode "{electrode.name}" borders on no vacuum in the grid; check its unit and place'
        for electrode, count in zip(electrodes, links, strict=False)
        if count == 0
    ]
    for first, second in sorted(set().union(*communicator.allgather(cut.overlaps))):
        if electrodes[first].potential != electrodes[second].potential:
            warnings.append(
                f'electrodes "{electrodes[first].name}" and "{electrodes[second].name}" overlap '
                "at different potentials; the second holds the nodes that they share"
            )
    return warnings


def plasma_warnings(case: Case) -> list[str]:
    """Name the conductors that would draw Boltzmann electrons out of nowhere."""
    if case.plasma is None:
        return []
    limit = case.plasma.potential + case.plasma.electron_temperature / ELEMENTARY_CHARGE
    grid = case.nodes
    conductors: dict[str, float | None]
    conductors = {f'electrode "{each.name}"': each.potential for each in case.electrodes}
    conductors |= {name: grid.faces[face].potential for face, name in grid.face_names.items()}
    return [
        f"{name} is above the plasma potential, so the plasma model screens it with electrons"
        for name, potential in conductors.items()
        if potential is not None and potential > limit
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
