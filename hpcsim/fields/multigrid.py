"""Geometric multigrid for a grid of any size, inside PETSc's PCMG.

A DMDA coarsens only certain sizes, so the levels are built here: each keeps every second node
and the last, and interpolates linearly between its free nodes. The coarse operators are Galerkin
products, which carry thin electrodes and the plasma down to levels that cannot resolve them.
"""

import numpy as np
from petsc4py import PETSc

from hpcsim.fields.laplacian import Laplacian
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.interpolation import Lattice, interpolation_matrix
from hpcsim.parallel.partition import box_of
from hpcsim.parallel.reductions import share_of, total
from hpcsim.parallel.startup import Communicator

_DIRECT_SOLVE_SIZE = 500

#: One sweep forwards on the way down, and one backwards on the way up.
SMOOTHER_OPTIONS = {
    "pc_mg_distinct_smoothup": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_levels_pc_sor_local_forward": True,
    "mg_levels_up_ksp_type": "richardson",
    "mg_levels_up_ksp_max_it": 1,
    "mg_levels_up_pc_type": "sor",
    "mg_levels_up_pc_sor_local_backward": True,
}


class Multigrid:
    """The hierarchy under one Laplacian, installed in a preconditioner."""

    def __init__(self, pc: PETSc.PC, decomposition: Decomposition, laplacian: Laplacian) -> None:
        self._interpolations = _interpolations(decomposition, laplacian)
        self._operators = [laplacian.matrix]
        for interpolation in self._interpolations:
            self._operators.append(self._operators[-1].ptap(interpolation))

        levels = len(self._operators)
        if levels == 1:
            pc.setType(PETSc.PC.Type.REDUNDANT)
            return
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(levels)
        for depth, interpolation in enumerate(self._interpolations):
            pc.setMGInterpolation(levels - 1 - depth, interpolation)
        for depth, operator in enumerate(self._operators):
            pc.getMGSmoother(levels - 1 - depth).setOperators(operator)

    def refresh(self) -> None:
        """Recompute the coarse operators after the diagonal of the finest has changed."""
        for depth, interpolation in enumerate(self._interpolations):
            self._operators[depth].ptap(interpolation, result=self._operators[depth + 1])

    def close(self) -> None:
        """Free PETSc's memory. All ranks call this together."""
        for matrix in *self._interpolations, *self._operators[1:]:
            matrix.destroy()


def _interpolations(decomposition: Decomposition, laplacian: Laplacian) -> list[PETSc.Mat]:
    """Return the matrices into each level from the one below, finest first."""
    communicator = decomposition.communicator
    lattice, free = Lattice.of(decomposition), laplacian.free
    matrices = []
    while total(communicator, free.sum()) > _DIRECT_SOLVE_SIZE:
        coarse, coarse_free = _coarsen(lattice, free, communicator.rank)
        if total(communicator, coarse_free.sum()) == 0:
            break
        whole = interpolation_matrix(coarse, lattice, free, communicator)
        matrices.append(_keep_columns(whole, coarse_free, communicator))
        lattice, free = coarse, coarse_free

    if matrices:
        # A node a hair's breadth from a conductor must stay put, or it locks its coarse nodes.
        weights = matrices[0].createVecLeft()
        weights.array_w[:] = laplacian.freedom
        matrices[0].diagonalScale(L=weights)
        weights.destroy()
    return matrices


def _coarsen(lattice: Lattice, free: np.ndarray, rank: int) -> tuple[Lattice, np.ndarray]:
    kept = [np.union1d(np.arange(0, len(p), 2), [len(p) - 1]) for p in lattice.positions]
    coarse = Lattice(
        tuple(positions[nodes] for positions, nodes in zip(lattice.positions, kept, strict=True)),
        tuple(np.searchsorted(nodes, cut) for nodes, cut in zip(kept, lattice.cuts, strict=True)),
    )
    boxes = zip(kept, box_of(coarse.cuts, rank), box_of(lattice.cuts, rank), strict=True)
    return coarse, free[np.ix_(*(nodes[below] - above.start for nodes, below, above in boxes))]


def _keep_columns(matrix: PETSc.Mat, keep: np.ndarray, communicator: Communicator) -> PETSc.Mat:
    first_row, row_stop = matrix.getOwnershipRange()
    kept = np.flatnonzero(keep) + share_of(communicator, keep.size)[0].start
    rows = PETSc.IS().createStride(row_stop - first_row, first_row, 1, comm=communicator)
    columns = PETSc.IS().createGeneral(kept.astype(PETSc.IntType), comm=communicator)
    smaller = matrix.createSubMatrix(rows, columns)
    for thing in rows, columns, matrix:
        thing.destroy()
    return smaller
