"""Findings about the electrodes that do not stop a run."""

import numpy as np

from hpcsim.case.schema import Case
from hpcsim.geometry.cut import Cut
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.reductions import total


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
    lopsided = [
        f'electrode "{electrode.name}" is offset across a mirror, so its image is offset too'
        for electrode in case.electrodes
        for axis, mirror in case.nodes.mirrors()
        if electrode.outline and case.grid.geometry == "3d" and mirror == 0
        if 0 < abs(electrode.offset[axis]) < electrode.outline.vertices()[:, 1].min()
    ]
    return warnings + lopsided
