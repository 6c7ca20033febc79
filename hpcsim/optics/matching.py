"""Bounded least squares on the envelope, from several starts, then trimmed for the particles."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcsim.errors import InputError
from hpcsim.optics.elements.base import Element
from hpcsim.optics.knobs import Goal, Knob, goals_of, knobs_of, misses, set_to
from hpcsim.optics.model import Model
from hpcsim.optics.tracking import Track

_COARSE = 0.2  # The refinement with which the bounds are searched.
_SCOUTS, _STARTS = 16, 3  # Per knob: settings that are looked at, and those that are followed up.
_TRIMS = 12


@dataclass
class Match:
    """The best setting that was found, and the way of the particles with it."""

    knobs: list[Knob]
    goals: list[Goal]
    positions: np.ndarray
    elements: list[Element]
    refinement: float
    particles: Track
    starts: int

    @property
    def misses(self) -> np.ndarray:
        """Each goal's error, in units of its tolerance."""
        return misses(self.goals, self.particles)

    @property
    def is_reached(self) -> bool:
        """Whether the particles meet every goal."""
        return bool(np.abs(self.misses).max() <= 1)


class Matcher:
    """Works on positions from 0 to 1 between the bounds, and on misses in units of tolerances."""

    def __init__(self, model: Model) -> None:
        self._model, self._starts = model, 0
        self._knobs, self._goals = knobs_of(model.line.varied, model.line.elements), goals_of(model)
        self._unit = min(goal.tolerance for goal in self._goals)
        # Without space charge, one pair of slices will do for an even element.
        self._coarse = _COARSE if any(beam.current for beam in model.beams) else 1e-9

    def solve(self) -> Match:
        """Return the first setting that meets the targets, or else the one that comes closest."""
        matches: list[Match] = []
        ends: list[tuple[float, np.ndarray]] = []
        for start in self._starting_points():
            self._starts += 1
            positions, errors = self._descend(start, self._coarse, 0.0, patience=1e-3)
            is_new = all(np.abs(positions - other).max() > 1e-2 for _, other in ends)
            ends.append((float(errors @ errors), positions))
            if is_new and np.abs(errors).max() < max(1, 1e-2 / self._unit):
                matches.append(self._trim(positions))
                if matches[-1].is_reached:
                    return matches[-1]
        matches = matches or [self._trim(min(ends, key=lambda end: end[0])[1])]
        best = min(matches, key=lambda match: match.misses @ match.misses)
        best.starts = self._starts
        return best

    def _starting_points(self) -> Iterator[np.ndarray]:
        """Yield the file's own values, and then the best of many others that lie well apart."""
        count = len(self._knobs)
        tried = [np.array([knob.position(self._model.line.elements) for knob in self._knobs])]
        yield tried[0]
        ranks = np.tile(np.arange(_SCOUTS * count), (count, 1))  # A Latin hypercube.
        scouts = (np.random.default_rng(0).permuted(ranks, axis=1).T + 0.5) / ranks.shape[1]
        for scout in sorted(
            scouts, key=lambda each: np.sum(self._errors(each, self._coarse, 0.0) ** 2)
        ):
            if np.abs(scout - tried).max(axis=1).min() > 0.1:
                tried.append(scout)
                yield scout
            if len(tried) > _STARTS * count + 2:
                return

    def _elements(self, positions: np.ndarray) -> list[Element]:
        return set_to(self._model.line.elements, self._knobs, positions)

    def _errors(
        self, positions: np.ndarray, refinement: float, shift: np.ndarray | float
    ) -> np.ndarray:
        try:
            track = self._model.envelopes(self._elements(positions), refinement)
        except InputError:  # This setting reflects the beam.
            return np.full(len(self._goals), 1e3 / self._unit)
        return misses(self._goals, track) + shift

    def _descend(
        self, start: np.ndarray, refinement: float, shift: np.ndarray | float, patience: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest least-squares minimum, and the envelope's errors there."""
        from scipy.optimize import least_squares

        # From 1 to 2, since the first trust region and the difference step scale with the start.
        result = least_squares(
            lambda shifted: self._errors(shifted - 1, refinement, shift) * self._unit,
            1 + np.clip(start, 1e-6, 1 - 1e-6),
            bounds=(1, 2),
            diff_step=1e-7,
            ftol=patience,
            xtol=1e-9,
            gtol=1e-10,
            max_nfev=40,
        )
        return result.x - 1, result.fun / self._unit

    def _trim(self, positions: np.ndarray) -> Match:
        """Match with fine slices, and aim off by what aberrations and losses do to particles."""
        model, shift = self._model, np.zeros(len(self._goals))
        refinement, _ = model.resolve(self._elements(positions))
        tries: list[Match] = []
        costs: list[float] = []
        for _ in range(_TRIMS):
            positions, errors = self._descend(positions, refinement, shift, patience=1e-6)
            elements = self._elements(positions)
            particles = model.particles(elements, refinement)
            match = Match(
                self._knobs, self._goals, positions, elements, refinement, particles, self._starts
            )
            if match.is_reached:
                return match
            tries.append(match)
            costs.append(float(match.misses @ match.misses))
            surprise = match.misses - errors
            if np.abs(surprise).max() < 0.1 or (len(costs) > 2 and costs[-1] > 0.9 * costs[-3]):
                break
            shift = shift + surprise
        return tries[int(np.argmin(costs))]
