"""A source as a steady stream of particles.

Particle number k starts at the time (k + ½) / rate, as one of the source's rays. The rays are used
in a cycle. Their order spreads any few consecutive particles over the whole source.
"""

import math

import numpy as np

from hpcsim.particles import layout
from hpcsim.particles.sources.base import Source
from hpcsim.particles.tracer import Tracer

_TRIAL_PARTICLES = 2048
_TRIAL_STRIDES = np.sqrt([2, 3, 6, 7, 10, 11, 13, 14, 15, 19, 21, 23]) % 1


class Injector:
    """Launches one beam at `rate` particles a second."""

    def __init__(self, tracer: Tracer, beam: int, source: Source, rate: float, rank: int) -> None:
        self._tracer, self._beam, self._source, self.rate = tracer, beam, source, rate
        self._rank = rank
        self._stride = min(_strides(source.count), key=self._discrepancy)

    def launched_by(self, time: float) -> int:
        """Return how many particles start within a time (s)."""
        return math.floor(time * self.rate + 0.5)

    def launch(self, start: float, end: float, head_start: float) -> np.ndarray:
        """Return this rank's particles that start between two times (s) on the source's clock.

        The source's clock is ahead of the particles' TIME by `head_start` (s).
        """
        source = self._source
        serials = np.arange(self.launched_by(start), self.launched_by(end))
        numbers = serials % source.count * self._stride % source.count
        is_mine = self._tracer.launcher.owners(source.positions(numbers)) == self._rank
        if source.has_variable_current:
            is_mine &= source.shares(numbers) > 0
        rows = self._tracer.launcher.launch(self._beam, numbers[is_mine])
        rows[:, layout.NUMBER] = serials[is_mine]
        rows[:, layout.CHARGE] = rows[:, layout.CURRENT] * source.count / self.rate
        # A cathode's current varies in time, so its particles carry that factor in their share.
        rows[:, layout.SHARE] *= source.current if source.has_variable_current else 1
        rows[:, layout.LOG_MARK] = 0
        times = np.clip((serials[is_mine] + 0.5) / self.rate, start, end) - head_start
        rows[:, layout.TIME] = rows[:, layout.VELOCITY_TIME] = times
        return rows

    def _discrepancy(self, stride: int) -> float:
        """Return how much the running sums of position and momentum vary, with this stride."""
        numbers = np.arange(_TRIAL_PARTICLES) * stride % self._source.count
        features = np.hstack([self._source.positions(numbers), self._source.momenta(numbers)])
        features = features[:, np.ptp(features, axis=0) > 1e-9 * np.abs(features).max(axis=0)]
        features = (features - features.mean(axis=0)) / features.std(axis=0)
        features = np.hstack([features, features**2 - 1])
        return round(float(np.cumsum(features, axis=0).var(axis=0).sum()), 6)


def _strides(count: int) -> list[int]:
    """Return some strides that visit every ray."""
    return [
        next(stride for stride in range(first, first + count + 1) if math.gcd(stride, count) == 1)
        for first in np.ceil(_TRIAL_STRIDES * count).astype(int).tolist()
    ]
