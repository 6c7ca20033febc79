"""Choose the next round's charge density from the rounds so far."""

import numpy as np

from hpcsim.parallel.reductions import total
from hpcsim.parallel.startup import Communicator

_DEPTH = 8
_REGULARISATION = 1e-6
_SETBACK = 2.0  # A residual that grows by this factor discredits the history.
_PATIENCE = 8  # Rounds without a new best residual, before plain relaxation takes a turn.


class Mixer:
    """Anderson mixing, which falls back on plain under-relaxation where it does not help.

    A beam fills a small part of the grid, so the history is kept only for the nodes that have
    ever held charge. That list only grows at its end, and older vectors are zero beyond theirs.
    """

    def __init__(
        self, communicator: Communicator, volumes: np.ndarray, relaxation: float, *, anderson: bool
    ) -> None:
        self._communicator, self._volumes = communicator, volumes.ravel()
        self._relaxation, self._depth = relaxation, _DEPTH if anderson else 0
        self._is_listed = np.zeros(volumes.size, dtype=bool)
        self._nodes = np.empty(0, dtype=int)
        self._history: list[tuple[np.ndarray, np.ndarray]] = []
        self._best, self._last, self._rounds_since_best = np.inf, np.inf, 0

    def mix(self, assumed: np.ndarray, traced: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the next density to assume, and the relative residual of this one."""
        is_new = ((assumed != 0) | (traced != 0)).ravel() & ~self._is_listed
        self._is_listed |= is_new
        self._nodes = np.concatenate([self._nodes, np.flatnonzero(is_new)])
        before, after = assumed.ravel()[self._nodes], traced.ravel()[self._nodes]
        scale = np.sqrt(self._volumes[self._nodes])
        residual = scale * (after - before)
        squares = total(self._communicator, [residual @ residual, np.sum((scale * after) ** 2)])
        relative = float(np.sqrt(squares[0] / squares[1])) if squares[1] else float(squares[0] > 0)

        self._forget_if_misled(relative)
        relaxed = before + self._relaxation * (after - before)
        self._history = [*self._history, (relaxed, residual)][-1 - self._depth :]
        mixed = np.zeros_like(assumed)
        mixed.ravel()[self._nodes] = self._extrapolate()
        return mixed, relative

    def _forget_if_misled(self, residual: float) -> None:
        self._rounds_since_best = 0 if residual < self._best else self._rounds_since_best + 1
        is_stalled = self._rounds_since_best // _PATIENCE % 2 == 1
        if residual > _SETBACK * self._last or is_stalled:
            self._history = []
        self._best, self._last = min(self._best, residual), residual

    def _extrapolate(self) -> np.ndarray:
        """Combine the relaxed densities as their residuals combine to the smallest norm."""
        table = np.zeros((2, len(self._history), len(self._nodes)))
        for index, vectors in enumerate(self._history):
            table[:, index, : len(vectors[0])] = vectors
        relaxed, residuals = table
        changes = residuals[:-1] - residuals[-1]
        products = total(self._communicator, changes @ np.vstack([changes, residuals[-1]]).T)
        gram, projections = products[:, :-1], products[:, -1]
        gram = gram + np.diag(_REGULARISATION * np.diag(gram) + 1e-300)
        return relaxed[-1] - np.linalg.solve(gram, projections) @ (relaxed[:-1] - relaxed[-1])
