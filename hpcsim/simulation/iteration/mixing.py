"""Choose the next round's charge density from the rounds so far."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hpcsim.parallel.reductions import total
from hpcsim.parallel.startup import Communicator
from hpcsim.simulation.iteration.step import relative_residual

_DEPTH = 20  # Rounds of history. A depth of 8 fails to settle one extractor in ten.
_REGULARISATION = 1e-6
_SETBACK = 2.0  # A residual that grows by this factor clears the history.
_HELD_ROUNDS = 3  # Without a new best residual, before a drift is looked for.
_SAME_DIRECTION = 0.9  # The cosine between two residuals.


class MixerHistory(NamedTuple):
    """All that a mixer remembers, with a row for each node that has held charge."""

    record: dict[str, Any]  # The same on all ranks.
    nodes: np.ndarray  # Indices into the flattened owned array.
    best: np.ndarray  # The density that had the least residual.
    latest: np.ndarray  # The relaxed density, and its residual.
    changes: np.ndarray  # Such a pair for each change from round to round, oldest first.


class Mixer:
    """Anderson mixing, which falls back on plain under-relaxation where it does not help.

    A beam fills a small part of the grid, so the history is kept only for the nodes that have
    ever held charge. That list only grows at its end, and older vectors are zero beyond theirs.
    """

    def __init__(
        self, communicator: Communicator, volumes: np.ndarray, relaxation: float, *, anderson: bool
    ) -> None:
        self._communicator, self._volumes = communicator, volumes.ravel()
        self._relaxation, self._is_anderson = relaxation, anderson
        self._is_listed = np.zeros(volumes.size, dtype=bool)
        self._nodes = np.empty(0, dtype=int)
        # Each of these arrays has two rows: a relaxed density, and its residual.
        self._previous: np.ndarray | None = None
        self._changes: list[np.ndarray] = []
        self._gram: np.ndarray = np.empty((0, 0))
        self._best, self._last, self._rounds_since_best = np.inf, np.inf, 0
        self._best_density = np.empty(0)
        #: Whether the last residual kept its direction without falling. Noise does not do that.
        self.is_drifting = False

    def mix(self, assumed: np.ndarray, traced: np.ndarray, aim: np.ndarray | None = None) -> float:
        """Turn `assumed` into the next density to assume; return the relative residual it had.

        It moves towards `traced`, or towards an `aim` that differs only where there is charge.
        Whatever these hold, the next density is finite and bounded.
        """
        is_new = ((assumed != 0) | (traced != 0)).ravel() & ~self._is_listed
        self._is_listed |= is_new
        self._nodes = np.concatenate([self._nodes, np.flatnonzero(is_new)])
        before, after = assumed.ravel()[self._nodes], traced.ravel()[self._nodes]
        volumes = self._volumes[self._nodes]
        relative = relative_residual(self._communicator, after - before, after, volumes)
        if not np.isfinite(relative):
            return np.inf
        is_setback = relative > _SETBACK * self._last
        self._note_residual(relative, before)

        lowest, highest = self._bounds(before, after)
        target = after if aim is None else aim.ravel()[self._nodes]
        step = np.where(np.isfinite(target), target, after) - before
        step = np.clip(step, lowest - highest, highest - lowest)
        residual = np.sqrt(volumes) * (after - before)
        latest = np.array([before + self._relaxation * step, residual])
        self.is_drifting = self._is_anderson and not is_setback and self._keeps_direction(residual)
        if not self._is_anderson or is_setback or self.is_drifting:
            self._changes, self._gram = [], np.empty((0, 0))
        elif self._previous is not None:
            self._remember(latest, self._previous)
        self._previous = latest
        assumed.flat[self._nodes] = np.clip(self._extrapolate(*latest), lowest, highest)
        return relative

    def best_of(self, latest: np.ndarray) -> np.ndarray:
        """Return the density that `mix` has just made, or an earlier one that was better."""
        if not self._rounds_since_best:
            return latest
        density = np.zeros_like(latest)
        density.flat[self._nodes[: len(self._best_density)]] = self._best_density
        return density

    def skip_next_change(self) -> None:
        """Keep the next change out of the history, because the next round has other rays."""
        self._previous, self._best = None, np.inf

    def history(self) -> MixerHistory:
        """Return what `resume` needs, after at least one round."""
        assert self._previous is not None
        changes = np.zeros((len(self._nodes), 2 * len(self._changes)), dtype=np.float32)
        for number, change in enumerate(self._changes):
            changes[: change.shape[1], 2 * number : 2 * number + 2] = change.T
        record = {
            "gram": self._gram.tolist(),
            "best": self._best,
            "last": self._last,
            "rounds_since_best": self._rounds_since_best,
        }
        best = np.pad(self._best_density, (0, len(self._nodes) - len(self._best_density)))
        latest = np.ascontiguousarray(self._previous.T)
        return MixerHistory(record, self._nodes, best, latest, changes)

    def resume(self, history: MixerHistory) -> None:
        """Go on from the history of a mixer on the same grid, however that was divided."""
        record, self._nodes, self._best_density, latest, changes = history
        self._is_listed[self._nodes] = True
        self._previous = latest.T.copy()
        self._changes = [changes[:, at : at + 2].T.copy() for at in range(0, changes.shape[1], 2)]
        self._gram = np.reshape(record["gram"], (len(self._changes),) * 2)
        self._best, self._last = record["best"], record["last"]
        self._rounds_since_best = record["rounds_since_best"]

    def _note_residual(self, residual: float, density: np.ndarray) -> None:
        self._last, self._rounds_since_best = residual, self._rounds_since_best + 1
        if residual < self._best:
            self._best, self._best_density, self._rounds_since_best = residual, density, 0

    def _bounds(self, assumed: np.ndarray, traced: np.ndarray) -> tuple[float, float]:
        """Return the least and the greatest density that an extrapolation may reach.

        Each sign of charge may reach twice its traced peak, or keep its assumed peak. So no sign
        appears that no ray carries, and a steady state is never clipped.
        """
        peaks = np.array(
            [
                max(np.max(sign * assumed, initial=0), 2 * np.max(sign * traced, initial=0))
                for sign in (-1, 1)
            ]
        )
        self._communicator.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        return -peaks[0], peaks[1]

    def _keeps_direction(self, residual: np.ndarray) -> bool:
        """Return whether the residual keeps its direction without falling.

        Anderson seeks the least residual, and can stay at one that is not zero, as where a meniscus
        nearly comes to rest on a layer of nodes. Relaxation follows the residual past that place.
        """
        if self._previous is None or self._rounds_since_best < _HELD_ROUNDS:
            return False
        before = self._previous[1]
        products = residual[: len(before)] @ before, residual @ residual, before @ before
        mixed, *squares = total(self._communicator, products)
        return bool(mixed > _SAME_DIRECTION * np.sqrt(np.prod(squares)))

    def _remember(self, latest: np.ndarray, previous: np.ndarray) -> None:
        change = latest.copy()
        change[:, : previous.shape[1]] -= previous
        self._changes = [*self._changes, change.astype(np.float32)][-_DEPTH:]
        kept = len(self._changes) - 1
        self._gram = np.pad(self._gram[len(self._gram) - kept :, len(self._gram) - kept :], (0, 1))
        self._gram[-1] = self._gram[:, -1] = self._project(self._changes[-1][1].astype(float))

    def _project(self, residual: np.ndarray) -> np.ndarray:
        products = [change[1] @ residual[: change.shape[1]] for change in self._changes]
        return total(self._communicator, products)

    def _extrapolate(self, relaxed: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Combine the relaxed densities as their residuals combine to the smallest norm."""
        gram = self._gram + np.diag(_REGULARISATION * np.diag(self._gram) + 1e-300)
        weights, result = np.linalg.solve(gram, self._project(residual)), relaxed.copy()
        for weight, change in zip(weights, self._changes, strict=True):
            result[: change.shape[1]] -= weight * change[0].astype(float)
        return result
