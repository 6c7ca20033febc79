"""The nonlinear Poisson equation, solved by SNES Newton with GMRES and multigrid."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from hpcsim.constants import VACUUM_PERMITTIVITY
from hpcsim.errors import InputError
from hpcsim.fields.laplacian import assemble, set_diagonal
from hpcsim.fields.multigrid import SMOOTHER_OPTIONS, Multigrid
from hpcsim.fields.plasma import Plasma, bend_newton_step, evaluate_shielding
from hpcsim.geometry.cut import Cut
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.options import default_options
from hpcsim.parallel.reductions import total

_KRYLOV_REDUCTION, _KRYLOV_RESTART = 1e-2, 8
_SLOW_KRYLOV_STEPS = 5  # More steps than this mean that the coarse operators have gone stale.
_CHARGE_ACCURACY = 1e-2  # The residual must also be this small against the beam's charge,
_DEEPEST_REDUCTION = 1e-8  # unless there is hardly any.
_ROUNDING = 1e-12  # A step this small against the potential is all that is left to gain.


@dataclass(frozen=True)
class SolveReport:
    """How a solve went. `failure` names PETSc's reason if it did not converge."""

    newton_steps: int
    krylov_steps: int
    failure: str | None


class PoissonSolver:
    """Finds the potential for a given beam charge. Each solve starts from the last."""

    def __init__(self, decomposition: Decomposition, cut: Cut, plasma: Plasma) -> None:
        self._decomposition, self._plasma = decomposition, plasma
        self._laplacian = laplacian = assemble(decomposition, cut)
        self._weights = laplacian.volumes / VACUUM_PERMITTIVITY
        self._source, self._shielding = np.zeros((2, len(self._weights)))
        self._slopes, self._matrix_slopes = np.zeros((2, len(self._weights)))
        self._solution, self._residual = laplacian.matrix.createVecs()
        self._snes = PETSc.SNES().create(decomposition.communicator)
        self._multigrid: Multigrid | None = None
        self._is_configured = False

        #: The potential of the owned nodes (V). Its free nodes may be set as a first guess.
        self.potential = cut.potentials[cut.kinds[decomposition.interior]]
        self.potential[laplacian.free] = plasma.potential

    @property
    def free(self) -> np.ndarray:
        """Which owned nodes are unknowns."""
        return self._laplacian.free

    def solve(self, charge_density: np.ndarray, reduction: float = 1e-2) -> SolveReport:
        """Update `potential` for the beams' charge density at the owned nodes (C/m³).

        The residual falls by `reduction` at least. That ties the accuracy to the outer iteration:
        the less the charge has changed, the smaller the residual is to begin with.
        """
        charge = self._weights * charge_density[self.free]
        np.add(self._laplacian.boundary, charge, out=self._source)
        self._solution.array_w[:] = self.potential[self.free]
        if not self._is_configured:
            self._configure()

        self._evaluate(self._snes, self._solution, self._residual)
        start = self._residual.norm()
        charge_norm = np.sqrt(total(self._decomposition.communicator, charge @ charge))
        goal = max(_CHARGE_ACCURACY * charge_norm, _DEEPEST_REDUCTION * start)
        goal = max(min(goal, reduction * start), 1e-100)
        if not PETSc.Options().hasName("snes_atol"):
            self._snes.setTolerances(atol=goal)
        self._snes.solve(None, self._solution)

        if np.isfinite(self._solution.norm()):
            self.potential[self.free] = self._solution.array_r
        steps = self._snes.getIterationNumber(), self._snes.getLinearSolveIterations()
        return SolveReport(*steps, failure=_failure_name(self._snes.getConvergedReason()))

    def plasma_density(self) -> np.ndarray:
        """Return the charge density of the compensating particles at the owned nodes (C/m³)."""
        density = np.zeros_like(self.potential)
        density[self.free] = -self._shielding / self._weights
        return density

    def close(self) -> None:
        """Free PETSc's memory. All ranks call this together."""
        for thing in self._snes, self._solution, self._residual, self._laplacian.matrix:
            thing.destroy()
        if self._multigrid:
            self._multigrid.close()

    def _configure(self) -> None:
        """Set the defaults, and let PETSc's options override them."""
        snes, ksp = self._snes, self._snes.getKSP()
        snes.setFunction(self._evaluate, self._residual)
        snes.setJacobian(self._linearise, self._laplacian.matrix)
        snes.setTolerances(rtol=0.0, stol=_ROUNDING, max_it=200)
        ksp.setType(PETSc.KSP.Type.FGMRES)  # The flexible form saves one multigrid cycle.
        ksp.setGMRESRestart(_KRYLOV_RESTART)
        ksp.setTolerances(rtol=_KRYLOV_REDUCTION, max_it=500)

        # The bent step can raise the residual a long way before it falls.
        defaults = {"snes_linesearch_type": "basic", "snes_divergence_tolerance": 1e30}
        if PETSc.Options().getString("pc_type", "mg") == "mg":
            self._evaluate(snes, self._solution, self._residual)
            self._update_diagonal()
            ksp.setOperators(self._laplacian.matrix)
            self._multigrid = Multigrid(ksp.getPC(), self._decomposition, self._laplacian)
            defaults |= SMOOTHER_OPTIONS
        try:
            with default_options(defaults):
                snes.setFromOptions()
                ksp.setOperators(self._laplacian.matrix)
                ksp.setUp()
        except PETSc.Error as error:
            raise InputError("PETSc options", str(error), "Check their values.") from None
        if len(self._plasma.populations):
            snes.setLineSearchPreCheck(self._bend_step)
        self._is_configured = True

    def _evaluate(self, _: PETSc.SNES, potential: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._laplacian.matrix.mult(potential, residual)
        values, result = potential.array_r, residual.array_w
        evaluate_shielding(self._plasma, values, self._weights, self._shielding, self._slopes)
        # The matrix doubles as the Jacobian, so the plasma's part of its diagonal comes off.
        result += self._shielding - self._matrix_slopes * values - self._source

    def _linearise(self, snes: PETSc.SNES, *_: object) -> None:
        if not len(self._plasma.populations):
            return
        self._update_diagonal()
        if self._multigrid and snes.getKSP().getIterationNumber() > _SLOW_KRYLOV_STEPS:
            self._multigrid.refresh()

    def _update_diagonal(self) -> None:
        self._matrix_slopes[:] = self._slopes
        set_diagonal(self._laplacian.matrix, self._laplacian.diagonal + self._slopes)

    def _bend_step(self, potential: PETSc.Vec, drop: PETSc.Vec) -> bool:
        diagonal = self._laplacian.diagonal
        bend_newton_step(self._plasma, potential.array_r, self._weights, diagonal, drop.array_w)
        return True


def _failure_name(reason: int) -> str | None:
    if reason > 0:
        return None
    names = vars(PETSc.SNES.ConvergedReason)
    return next((name for name, code in names.items() if code == reason), str(reason))
