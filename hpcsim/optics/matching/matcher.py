"""Bounded least squares on the envelope, from several starts, then trimmed for the particles."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcsim.errors import InputError
from hpcsim.optics.elements.base import Element
from hpcsim.optics.matching.least_squares import Evaluation, descend
from hpcsim.optics.matching.match_variables import (
    Goal,
    MatchVariable,
    goals_of,
    knobs_of,
    misses,
    set_to,
)
from hpcsim.optics.tracking.model import Model
from hpcsim.optics.tracking.tracks import Track

_COARSE = 0.2  # The refinement with which the bounds are searched.
_SCOUTS, _STARTS = 16, 3  # Per knob: settings that are looked at, and those that are followed up.
_TRIMS = 12
_PARTICLE_STEP = 1e-2  # Of a knob's range: enough to move many particles across a wall.

_Errors = Callable[[np.ndarray], np.ndarray]


@dataclass
class Match:
    """The best setting that was found, and the way of the particles with it."""

    knobs: list[MatchVariable]
    goals: list[Goal]
    positions: np.ndarray
    elements: list[Element]
    refinement: float
    particles: Track
    starts: int = 0

    @property
    def misses(self) -> np.ndarray:
        """Each goal's error, in units of its tolerance."""
        return misses(self.goals, self.particles)

    @property
    def cost(self) -> float:
        """The sum of the squared misses."""
        return float(self.misses @ self.misses)

    @property
    def is_reached(self) -> bool:
        """Whether the particles meet every goal."""
        return bool(np.abs(self.misses).max() <= 1)


class Matcher:
    """Works on positions from 0 to 1 between the bounds, and on errors that are about relative."""

    def __init__(self, model: Model) -> None:
        self._model, self._starts = model, 0
        self._knobs, self._goals = knobs_of(model.line.varied, model.line.elements), goals_of(model)
        self._unit = min(goal.tolerance for goal in self._goals)
        # Without space charge, one pair of slices will do for an even element.
        self._coarse = _COARSE if any(beam.current for beam in model.beams) else 1e-9

    def solve(self) -> Match:
        """Return the first setting that meets the targets, or else the one that comes closest."""
        best = self._search_envelopes()
        if not best.is_reached and self._depends_on_walls(best):
            best = min(best, self._search_particles(best), key=lambda match: match.cost)
        best.starts = self._starts
        return best

    def _search_envelopes(self) -> Match:
        errors = partial(self._errors, self._model.envelopes, self._coarse)
        matches: list[Match] = []
        ends: list[Evaluation] = []
        rivals: list[Evaluation] = []  # One that only the particles miss must not stop the search.
        for start in self._starting_points(errors):
            self._starts += 1
            end = descend(errors, start, 1e-3, rivals)
            if np.abs(end.errors).max() > max(self._unit, 1e-2):
                rivals.append(end)
            elif not any(end.is_near(match_end) for match_end in ends):
                ends.append(end)
                matches.append(self._trim(end.positions))
                if matches[-1].is_reached:
                    return matches[-1]
        matches = matches or [self._trim(min(rivals, key=lambda end: end.cost).positions)]
        return min(matches, key=lambda match: match.cost)

    def _depends_on_walls(self, match: Match) -> bool:
        """Whether a beam with a target is scraped or an aperture varied. Envelopes see neither."""
        beams = {goal.beam for goal in self._goals}
        return any(beam in beams for beam, _ in match.particles.losses) or any(
            not match.elements[knob.numbers[0]].span for knob in self._knobs
        )

    def _search_particles(self, match: Match) -> Match:
        """Descend from the envelope's best setting, and from the best across the bounds."""
        coarse = partial(self._errors, self._model.particles, self._coarse)
        ends: list[Evaluation] = []
        for start in match.positions, self._scouts(coarse, _SCOUTS // 2)[0]:
            self._starts += 1
            ends.append(descend(coarse, start, 1e-2, ends, _PARTICLE_STEP))
        start = min(ends, key=lambda end: end.cost).positions
        fine = partial(self._errors, self._model.particles, match.refinement)
        return self._tried(
            descend(fine, start, 1e-2, (), _PARTICLE_STEP).positions, match.refinement
        )

    def _starting_points(self, errors: _Errors) -> Iterator[np.ndarray]:
        """Yield the file's own values, and then the best of many others that lie well apart."""
        tried = [np.array([knob.position(self._model.line.elements) for knob in self._knobs])]
        yield tried[0]
        for scout in self._scouts(errors, _SCOUTS):
            if np.abs(scout - tried).max(axis=1).min() > 0.1:
                tried.append(scout)
                yield scout
            if len(tried) > _STARTS * len(self._knobs) + 2:
                return

    def _scouts(self, errors: _Errors, per_knob: int) -> list[np.ndarray]:
        """Return the settings of a Latin hypercube, with the best first."""
        count = len(self._knobs)  # Importing scipy.stats.qmc takes as long as many a match.
        ranks = np.tile(np.arange(per_knob * count), (count, 1))
        scouts = (np.random.default_rng(0).permuted(ranks, axis=1).T + 0.5) / ranks.shape[1]
        return sorted(scouts, key=lambda each: np.sum(errors(each) ** 2))

    def _elements(self, positions: np.ndarray) -> list[Element]:
        return set_to(self._model.line.elements, self._knobs, positions)

    def _errors(
        self,
        follow: Callable[[list[Element], float], Track],
        refinement: float,
        positions: np.ndarray,
        shift: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        try:
            track = follow(self._elements(positions), refinement)
        except InputError:  # This setting reflects the beam.
            return np.full(len(self._goals), 1e3)
        return (misses(self._goals, track) + shift) * self._unit

    def _tried(self, positions: np.ndarray, refinement: float) -> Match:
        elements = self._elements(positions)
        particles = self._model.particles(elements, refinement)
        return Match(self._knobs, self._goals, positions, elements, refinement, particles)

    def _trim(self, positions: np.ndarray) -> Match:
        """Match with fine slices, and aim off by what aberrations and losses do to particles."""
        refinement, _ = self._model.resolve(self._elements(positions))
        shift, tries = np.zeros(len(self._goals)), []
        for _ in range(_TRIMS):
            aimed = partial(self._errors, self._model.envelopes, refinement, shift=shift)
            positions, errors = descend(aimed, positions, 1e-5)
            tries.append(match := self._tried(positions, refinement))
            if match.is_reached:
                return match
            surprise = match.misses - errors / self._unit
            has_stalled = len(tries) > 2 and match.cost > 0.9 * tries[-3].cost
            if has_stalled or np.abs(surprise).max() < 0.1:
                break
            shift = shift + surprise
        return min(tries, key=lambda each: each.cost)
