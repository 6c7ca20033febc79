"""The electrodes of a case, ready to be cut into any grid."""

from dataclasses import dataclass

from hpcsim.case.electrodes import Electrode
from hpcsim.case.grid import Grid
from hpcsim.case.schema import Case
from hpcsim.geometry.packing import pack_solids
from hpcsim.geometry.solids import Solids


@dataclass(frozen=True)
class Geometry:
    """All electrodes."""

    electrodes: tuple[Electrode, ...]

    def solids(self, grid: Grid) -> Solids:
        """Return the electrodes as kernels see them on a grid."""
        return pack_solids(self.electrodes, grid)


def read_geometry(case: Case) -> Geometry:
    """Return the electrodes of a case."""
    return Geometry(case.electrodes)
