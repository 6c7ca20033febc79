"""Match the envelopes from several starting points, then correct the match for the particles."""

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
    misses,
    variables_of,
    with_positions,
)
from hpcsim.optics.tracking.model import Model
from hpcsim.optics.tracking.tracks import Track

_COARSE_REFINEMENT = 0.2  # The slice refinement for the global search.
_SAMPLES = 16  # Settings that are sampled, per variable.
_STARTS = 3  # Samples from which a descent starts, per variable.
_MAX_CORRECTIONS = 12  # The largest number of corrections for the particles.
_PARTICLE_STEP = 1e-2  # This share of a variable's range moves many particles across a wall.

_Errors = Callable[[np.ndarray], np.ndarray]


@dataclass
class Match:
    """The best setting that was found, and the particle track for that setting."""

    variables: list[MatchVariable]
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
    """The search. Positions run from 0 to 1 between the bounds, and errors are roughly relative."""

    def __init__(self, model: Model) -> None:
        self._model, self._starts = model, 0
        self._variables = variables_of(model.line.varied, model.line.elements)
        self._goals = goals_of(model)
        self._min_tolerance = min(goal.tolerance for goal in self._goals)
        # Without space charge, one pair of slices is enough for a uniform element.
        self._coarse = _COARSE_REFINEMENT if any(beam.current for beam in model.beams) else 1e-9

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
        # Only minima at which the envelopes miss the targets may stop a later descent early.
        failed_minima: list[Evaluation] = []
        for start in self._starting_points(errors):
            self._starts += 1
            end = descend(errors, start, 1e-3, failed_minima)
            if np.abs(end.errors).max() > max(self._min_tolerance, 1e-2):
                failed_minima.append(end)
            elif not any(end.is_near(match_end) for match_end in ends):
                ends.append(end)
                matches.append(self._correct_for_particles(end.positions))
                if matches[-1].is_reached:
                    return matches[-1]
        matches = matches or [
            self._correct_for_particles(min(failed_minima, key=lambda end: end.cost).positions)
        ]
        return min(matches, key=lambda match: match.cost)

    def _depends_on_walls(self, match: Match) -> bool:
        """Whether a target's beam is scraped or an aperture is varied. Envelopes ignore both."""
        beams = {goal.beam for goal in self._goals}
        is_scraped = any(beam in beams for beam, _ in match.particles.losses)
        varied_elements = (match.elements[variable.numbers[0]] for variable in self._variables)
        return is_scraped or any(not element.span for element in varied_elements)

    def _search_particles(self, match: Match) -> Match:
        """Match with particles, starting from the envelopes' best setting and the best sample."""
        coarse = partial(self._errors, self._model.particles, self._coarse)
        ends: list[Evaluation] = []
        for start in match.positions, self._latin_hypercube(coarse, _SAMPLES // 2)[0]:
            self._starts += 1
            ends.append(descend(coarse, start, 1e-2, ends, _PARTICLE_STEP))
        start = min(ends, key=lambda end: end.cost).positions
        fine = partial(self._errors, self._model.particles, match.refinement)
        best = descend(fine, start, 1e-2, (), _PARTICLE_STEP)
        return self._evaluate(best.positions, match.refinement)

    def _starting_points(self, errors: _Errors) -> Iterator[np.ndarray]:
        """Yield the file's own values, then the best samples that are far from earlier starts."""
        tried = [
            np.array([variable.position(self._model.line.elements) for variable in self._variables])
        ]
        yield tried[0]
        for sample in self._latin_hypercube(errors, _SAMPLES):
            if np.abs(sample - tried).max(axis=1).min() > 0.1:
                tried.append(sample)
                yield sample
            if len(tried) > _STARTS * len(self._variables) + 2:
                return

    def _latin_hypercube(self, errors: _Errors, per_variable: int) -> list[np.ndarray]:
        """Return the settings of a Latin hypercube, with the best first."""
        # scipy.stats.qmc is not used, because its import takes as long as a typical match.
        count = len(self._variables)
        ranks = np.tile(np.arange(per_variable * count), (count, 1))
        shuffled = np.random.default_rng(0).permuted(ranks, axis=1)
        samples = (shuffled.T + 0.5) / ranks.shape[1]
        return sorted(samples, key=lambda each: np.sum(errors(each) ** 2))

    def _elements(self, positions: np.ndarray) -> list[Element]:
        return with_positions(self._model.line.elements, self._variables, positions)

    def _errors(
        self,
        track_beams: Callable[[list[Element], float], Track],
        refinement: float,
        positions: np.ndarray,
        shift: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        try:
            track = track_beams(self._elements(positions), refinement)
        except InputError:  # This setting reflects the beam.
            return np.full(len(self._goals), 1e3)
        return (misses(self._goals, track) + shift) * self._min_tolerance

    def _evaluate(self, positions: np.ndarray, refinement: float) -> Match:
        elements = self._elements(positions)
        particles = self._model.particles(elements, refinement)
        return Match(self._variables, self._goals, positions, elements, refinement, particles)

    def _correct_for_particles(self, positions: np.ndarray) -> Match:
        """Match with fine slices, shifting the targets to offset aberrations and losses."""
        refinement, _ = self._model.resolve(self._elements(positions))
        shift, tries = np.zeros(len(self._goals)), []
        for _ in range(_MAX_CORRECTIONS):
            shifted_errors = partial(self._errors, self._model.envelopes, refinement, shift=shift)
            positions, errors = descend(shifted_errors, positions, 1e-5)
            tries.append(match := self._evaluate(positions, refinement))
            if match.is_reached:
                return match
            discrepancy = match.misses - errors / self._min_tolerance
            has_stalled = len(tries) > 2 and match.cost > 0.9 * tries[-3].cost
            if has_stalled or np.abs(discrepancy).max() < 0.1:
                break
            shift = shift + discrepancy
        return min(tries, key=lambda each: each.cost)
