"""The emittance in noisy data: by a threshold, and by SCUBEEx.

SCUBEEx (self-consistent, unbiased elliptical exclusion; Stockli, Welton and Keller) takes the mean
signal outside an ellipse as the bias, subtracts it, and counts everything inside, negative samples
included. Once the ellipse holds the whole beam, both bias and emittance stop changing with it.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcsim.diagnostics.figures import ellipse_figures, ellipse_of, ellipse_through
from hpcsim.diagnostics.moments import Moments, plane_moments
from hpcsim.formats.allison import AllisonScan
from hpcsim.formats.errors import FormatError

_GROWTH = 1.08  # From one ellipse's area to the next.
_PLATEAU = np.arange(2, 6)  # The ellipses that are averaged, from the first that is enough.
_SHELLS = (1.25, 2.0), (1.6, 3.0), (3.0, 3.5)  # Outer area, and standard errors that mean beam.
_NEGLIGIBLE = 1e-3  # A shell that adds less than this to the emittance holds no beam.
_LEFT_OUTSIDE = 0.1  # The share of the samples that is always kept for the bias.
_CLEAR_OF_CORE = 25.0  # In emittances of the core. A Gaussian has fallen to 1e-4 there.
_STANDS_OUT = 4.5  # Standard deviations that noise does not reach.
_SMALLEST_DRIFT = 2e-3  # Of the peak.
_NO_BEAM = "no beam stands out of the noise"
_NO_BEAM_FIX = "Check which column holds the signal."


@dataclass(frozen=True)
class Exclusion:
    """What SCUBEEx finds. Areas are over π, like emittances."""

    figures: Moments
    uncertainty: float  # Of the emittance: the noise, and its spread over the plateau.
    bias: float
    noise: float
    shape: Moments  # Of the ellipses.
    area: float  # Of the ellipse that was chosen.
    has_plateau: bool
    curve: np.ndarray  # Rows of area, bias and emittance.


def slope_moments(positions: np.ndarray, angles: np.ndarray, weights: np.ndarray) -> Moments:
    """Return the moments in x that need no speed. Single weights may be negative."""
    zeros = np.zeros(len(weights))
    places = np.column_stack([positions, zeros, zeros])
    motions = np.column_stack([angles, zeros, zeros + 1])
    moments = plane_moments(places, motions, weights * (weights.sum() > 0), axes="x")
    del moments["emittance_n_x"]
    return moments


def above_threshold(scan: AllisonScan, bias: float, share: float) -> Moments:
    """Return the figures of the samples that exceed the bias by a share of the peak."""
    signals = scan.signals - bias
    return _figures(scan, np.where(signals > share * signals.max(), signals, 0))


def _figures(scan: AllisonScan, signals: np.ndarray) -> Moments:
    samples = scan.positions, scan.angles, signals * scan.areas
    moments = slope_moments(*samples)
    return moments | ellipse_figures(moments, "x", *samples)


def exclude_background(scan: AllisonScan) -> Exclusion:
    """Apply SCUBEEx, with ellipses shaped like the beam. Raise FormatError if there is none."""
    shape = _core(scan)
    for _ in range(3):
        found = _exclude(scan, shape)
        shape = found.figures
        if not shape["beta_x"] or scan.signals.max() - found.bias < _STANDS_OUT * found.noise:
            raise FormatError(_NO_BEAM, _NO_BEAM_FIX)
    return found


def without_drift(scan: AllisonScan) -> AllisonScan | None:
    """Return a scan whose bias no longer changes from line to line, or None if it does not.

    SCUBEEx takes the bias as one number, but an amplifier drifts, and plates at a voltage leak.
    """
    shape, signals = _core(scan), scan.signals
    areas = ellipse_through(shape, "x", scan.positions, scan.angles) / shape["emittance_x"]
    is_clear, peak = areas > _CLEAR_OF_CORE, signals.max() - np.median(signals)
    for lines in scan.settings[::-1]:
        known = np.flatnonzero(np.bincount(lines[is_clear]) >= 4)
        if len(known) < 4:
            continue
        biases = [np.median(signals[is_clear & (lines == line)]) for line in known]
        drift = np.interp(lines, known, biases - np.median(biases))
        before, after = _scatter(signals[is_clear]), _scatter((signals - drift)[is_clear])
        if after < 0.6 * before and drift.std() > _SMALLEST_DRIFT * peak:
            signals = signals - drift
    return None if signals is scan.signals else replace(scan, signals=signals)


def _scatter(values: np.ndarray) -> float:
    """Return a standard deviation that a minority of outliers does not change."""
    return 1.48 * float(np.median(np.abs(values - np.median(values))))


def _core(scan: AllisonScan) -> Moments:
    """Return the moments above a threshold, without the spikes that lie far from the rest."""
    signals = scan.signals - np.median(scan.signals)
    peak = np.sort(signals)[-3]
    threshold = np.clip(_STANDS_OUT * _scatter(signals), 0.1 * peak, 0.5 * peak)
    weights = np.where(signals > threshold, np.minimum(signals, peak) * scan.areas, 0)
    for _ in range(4):
        shape = slope_moments(scan.positions, scan.angles, weights)
        if shape["beta_x"]:
            areas = ellipse_through(shape, "x", scan.positions, scan.angles)
            weights = weights * (areas < 16 * (shape["emittance_x"] or 0))
    if not shape["beta_x"]:
        raise FormatError(f"{_NO_BEAM}, or it is narrower than the scan's steps", _NO_BEAM_FIX)
    return shape


def _exclude(scan: AllisonScan, shape: Moments) -> Exclusion:
    areas = ellipse_through(shape, "x", scan.positions, scan.angles)
    size = shape["emittance_x"] or 0.0
    largest = float(np.quantile(areas, 1 - _LEFT_OUTSIDE))
    count = int(np.clip(np.log(largest / (2 * size)) / np.log(_GROWTH), 0, 200))
    limits = largest / _GROWTH ** np.arange(count, -1, -1)

    def cleaned(limit: float) -> tuple[float, np.ndarray]:
        bias = float(scan.signals[areas >= limit].mean())
        return bias, np.where(areas < limit, scan.signals - bias, 0)

    def row(limit: float) -> tuple[float, float, float]:
        bias, signals = cleaned(limit)
        moments = slope_moments(scan.positions, scan.angles, signals * scan.areas)
        return limit, bias, moments["emittance_x"] or np.nan

    is_enough = (
        _is_clear_outside(scan.signals, areas / size, each / size, largest / size)
        for each in limits[:-1]
    )
    first = next((index for index, answer in enumerate(is_enough) if answer), None)
    plateau = np.minimum((count if first is None else first) + _PLATEAU, count)
    curve = np.array([row(limit) for limit in limits])
    signals = np.mean([cleaned(limit)[1] for limit in limits[plateau]], axis=0)
    figures, area = _figures(scan, signals), float(limits[plateau].mean())

    is_inside, emittance = areas < area, figures["emittance_x"] or 0.0
    noise = float(scan.signals[~is_inside].std())
    # A sample on the ellipse A moves the emittance by (A / 2 - ε) times its share of the current.
    levers = ((areas / 2 - emittance) * scan.areas)[is_inside] / (signals @ scan.areas or np.inf)
    variance = noise**2 * (levers @ levers + levers.sum() ** 2 / np.sum(~is_inside))
    spread = np.ptp(np.nan_to_num(curve[plateau, 2])) / 2
    uncertainty, bias = float(np.sqrt(variance + spread**2)), float(curve[plateau, 1].mean())
    return Exclusion(figures, uncertainty, bias, noise, shape, area, first is not None, curve)


def _is_clear_outside(signals: np.ndarray, areas: np.ndarray, limit: float, largest: float) -> bool:
    """Return whether the shells outside an ellipse hold nothing but noise. Areas are in ε."""
    for ratio, errors in _SHELLS:
        outer = min(ratio * limit, largest)
        shell, outside = signals[(areas >= limit) & (areas < outer)], signals[areas >= outer]
        if not len(shell):
            continue
        excess = shell.mean() - outside.mean()
        is_real = excess > errors * outside.std() * np.sqrt(1 / len(shell) + 1 / len(outside))
        current = np.sum(signals[areas < outer] - outside.mean())
        if is_real and excess * len(shell) * limit / 2 > _NEGLIGIBLE * current:
            return False
    return True


def dense_particles(
    moments: Moments,
    axis: str,
    places: np.ndarray,
    slopes: np.ndarray,
    weights: np.ndarray,
    share: float,
) -> np.ndarray:
    """Return which particles lie where the density in phase space exceeds a share of its peak."""
    from scipy.ndimage import gaussian_filter, map_coordinates

    centre, direction, emittance, alpha, beta = ellipse_of(moments, axis)
    if not beta:
        return np.ones(len(places), bool)
    reach, bins = 8, 160  # In coordinates that make the rms ellipse the unit circle.
    circle = np.array([places - centre, alpha * (places - centre) + beta * (slopes - direction)])
    cells = (circle / np.sqrt(beta * emittance) + reach) * bins / (2 * reach)
    density = np.histogram2d(cells[0], cells[1], bins, [[0, bins]] * 2, weights=weights)[0]
    bandwidth = len(places) ** (-1 / 6)  # Scott's rule.
    density = gaussian_filter(density, bandwidth * bins / (2 * reach))
    return np.asarray(map_coordinates(density, cells - 0.5, order=1) >= share * density.max())
