"""Bounded least squares that stops early if it is unlikely to improve on known minima."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

_MAX_STEPS = 40
_NEAR = 0.03  # Settings closer than this share of each range count as the same.
_WINDOW = 3  # Steps over which progress is judged.
_STALL_RATIO = 0.8  # A descent has stalled if this share of its cost remains after the window.


class Evaluation(NamedTuple):
    """Positions from 0 to 1, and the errors there."""

    positions: np.ndarray
    errors: np.ndarray

    @property
    def cost(self) -> float:
        """The sum of the squared errors."""
        return float(self.errors @ self.errors)

    def is_near(self, other: "Evaluation") -> bool:
        """Whether the two settings are nearly the same."""
        return bool(np.abs(self.positions - other.positions).max() < _NEAR)


class _EarlyStop(Exception):  # noqa: N818
    pass


def descend(
    errors_at: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    cost_tolerance: float,
    known_minima: Sequence[Evaluation] = (),
    step: float = 1e-7,
) -> Evaluation:
    """Return the nearest local minimum, or the best point so far if the descent stops early.

    It stops early if it is unlikely to improve on `known_minima`. It has converged when a step
    lowers the cost by less than the share `cost_tolerance`. `step` is the finite-difference step.
    """
    from scipy.optimize import least_squares

    best_so_far: list[Evaluation] = []  # The best point so far, after each evaluation.

    def errors(shifted: np.ndarray) -> np.ndarray:
        point = Evaluation(shifted - 1, errors_at(shifted - 1))
        best_so_far.append(min([*best_so_far[-1:], point], key=lambda each: each.cost))
        if _should_stop(best_so_far, known_minima):
            raise _EarlyStop
        return point.errors.copy()

    with suppress(_EarlyStop):
        # Shift to [1, 2]: the first trust region and the difference step scale with the start.
        least_squares(
            errors,
            1 + np.clip(start, 1e-6, 1 - 1e-6),
            bounds=(1, 2),
            diff_step=step,
            ftol=cost_tolerance,
            xtol=step / 100,
            gtol=1e-10,
            max_nfev=_MAX_STEPS,
        )
    return best_so_far[-1]


def _should_stop(best_so_far: Sequence[Evaluation], known_minima: Sequence[Evaluation]) -> bool:
    """Return whether a descent is no better than a known minimum, and is near it or stalled."""
    best = best_so_far[-1]
    window = _WINDOW * (len(best.positions) + 1)
    has_stalled = (
        len(best_so_far) > window and best.cost > _STALL_RATIO * best_so_far[-window - 1].cost
    )
    return any(
        each.cost <= best.cost and (has_stalled or each.is_near(best)) for each in known_minima
    )
