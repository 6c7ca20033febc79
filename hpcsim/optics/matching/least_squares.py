"""Bounded least squares that gives up early where it leads nowhere."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 40
_NEAR = 0.03  # Of the range of each position.
_WINDOW = 3  # Steps over which progress is judged.
_SLOW = 0.8  # A cost that keeps this share over the window is hardly falling.


class Evaluation(NamedTuple):
    """Positions from 0 to 1, and the errors there."""

    positions: np.ndarray
    errors: np.ndarray

    @property
    def cost(self) -> float:
        """The sum of the squared errors."""
        return float(self.errors @ self.errors)

    def is_near(self, other: "Evaluation") -> bool:
        """Whether the two are much the same setting."""
        return bool(np.abs(self.positions - other.positions).max() < _NEAR)


class _GivenUp(Exception):  # noqa: N818
    pass


def descend(
    errors_at: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    patience: float,
    rivals: Sequence[Evaluation] = (),
    step: float = 1e-7,
) -> Evaluation:
    """Return the nearest minimum, or the best point on a way that will not beat its `rivals`.

    It ends when a step gains less than the share `patience`. `step` is that of the differences.
    """
    from scipy.optimize import least_squares

    bests: list[Evaluation] = []  # After each evaluation.

    def errors(shifted: np.ndarray) -> np.ndarray:
        point = Evaluation(shifted - 1, errors_at(shifted - 1))
        bests.append(min([*bests[-1:], point], key=lambda each: each.cost))
        if _is_beaten(bests, rivals):
            raise _GivenUp
        return point.errors.copy()

    with suppress(_GivenUp):
        # From 1 to 2, since the first trust region and the difference step scale with the start.
        least_squares(
            errors,
            1 + np.clip(start, 1e-6, 1 - 1e-6),
            bounds=(1, 2),
            diff_step=step,
            ftol=patience,
            xtol=step / 100,
            gtol=1e-10,
            max_nfev=_MOST_STEPS,
        )
    return bests[-1]


def _is_beaten(bests: Sequence[Evaluation], rivals: Sequence[Evaluation]) -> bool:
    """Return whether a descent is behind a rival, and either heads for it or has stalled."""
    best = bests[-1]
    window = _WINDOW * (len(best.positions) + 1)
    has_stalled = len(bests) > window and best.cost > _SLOW * bests[-window - 1].cost
    return any(each.cost <= best.cost and (has_stalled or each.is_near(best)) for each in rivals)
