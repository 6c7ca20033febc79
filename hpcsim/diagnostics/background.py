"""The emittance in noisy data: by a threshold, and by SCUBEEx.

SCUBEEx (self-consistent, unbiased elliptical exclusion; Stockli, Welton and Keller) takes the mean
signal outside an ellipse as the bias, subtracts it, and counts everything inside, negative samples
included. Once the ellipse holds the whole beam, both bias and emittance stop changing with it.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcsim.diagnostics.figures import courant_snyder_invariant, ellipse_figures, ellipse_of
from hpcsim.diagnostics.moments import Moments, plane_moments
from hpcsim.formats.allison import AllisonScan
from hpcsim.formats.errors import FormatError

_AREA_RATIO = 1.08  # The ratio of the areas of consecutive ellipses.
# The ellipses that are averaged, counted from the first one that holds the whole beam.
_PLATEAU = np.arange(2, 6)
# Shells around an ellipse. Each has its outer area, relative to the ellipse, and the number of
# standard errors above which its mean signal counts as beam.
_SHELLS = (1.25, 2.0), (1.6, 3.0), (3.0, 3.5)
_NEGLIGIBLE = 1e-3  # A shell that adds less than this fraction to the emittance holds no beam.
_BACKGROUND_FRACTION = 0.1  # This fraction of the samples always stays outside, to give the bias.
_BACKGROUND_AREA = 25.0  # Outside this area, in emittances of the core, a Gaussian is below 1e-4.
_SIGNIFICANCE = 4.5  # A signal this many standard deviations above the bias is not noise.
_SMALLEST_DRIFT = 2e-3  # A drift below this fraction of the peak signal is ignored.
_NO_BEAM = "no beam stands out of the noise"
_NO_BEAM_FIX = "Check which column holds the signal."


@dataclass(frozen=True)
class Exclusion:
    """The result of SCUBEEx. Areas are divided by π, like emittances."""

    figures: Moments
    uncertainty: float  # Of the emittance, from the noise and from the spread over the plateau.
    bias: float
    noise: float
    shape: Moments  # The moments that give the ellipses their centre and shape.
    area: float  # Of the ellipse that was chosen.
    has_plateau: bool
    curve: np.ndarray  # Rows of area, bias and emittance.


def slope_moments(positions: np.ndarray, angles: np.ndarray, weights: np.ndarray) -> Moments:
    """Return the moments in x that do not depend on the speed. Some weights may be negative."""
    zeros = np.zeros(len(weights))
    places = np.column_stack([positions, zeros, zeros])
    velocities = np.column_stack([angles, zeros, zeros + 1])
    moments = plane_moments(places, velocities, weights * (weights.sum() > 0), axes="x")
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
    """Apply SCUBEEx with ellipses shaped like the beam. Raise FormatError if there is no beam."""
    shape = _core_moments(scan)
    for _ in range(3):
        found = _exclude(scan, shape)
        shape = found.figures
        if not shape["beta_x"] or scan.signals.max() - found.bias < _SIGNIFICANCE * found.noise:
            raise FormatError(_NO_BEAM, _NO_BEAM_FIX)
    return found


def remove_drift(scan: AllisonScan) -> AllisonScan | None:
    """Remove the drift of the bias from line to line of a scan. Return None if there is no drift.

    SCUBEEx assumes a constant bias, but amplifiers drift, and plates at a voltage leak current.
    """
    shape, signals = _core_moments(scan), scan.signals
    areas = courant_snyder_invariant(shape, "x", scan.positions, scan.angles) / shape["emittance_x"]
    is_clear = areas > _BACKGROUND_AREA
    peak = signals.max() - np.median(signals)
    for lines in scan.settings[::-1]:
        known = np.flatnonzero(np.bincount(lines[is_clear]) >= 4)
        if len(known) < 4:
            continue
        biases = [np.median(signals[is_clear & (lines == line)]) for line in known]
        drift = np.interp(lines, known, biases - np.median(biases))
        before, after = _robust_std(signals[is_clear]), _robust_std((signals - drift)[is_clear])
        if after < 0.6 * before and drift.std() > _SMALLEST_DRIFT * peak:
            signals = signals - drift
    return None if signals is scan.signals else replace(scan, signals=signals)


def _robust_std(values: np.ndarray) -> float:
    """Estimate the standard deviation from the median absolute deviation, to ignore outliers."""
    return 1.48 * float(np.median(np.abs(values - np.median(values))))


def _core_moments(scan: AllisonScan) -> Moments:
    """Return the moments above a threshold, without the spikes that lie far from the rest."""
    signals = scan.signals - np.median(scan.signals)
    peak = np.sort(signals)[-3]
    threshold = np.clip(_SIGNIFICANCE * _robust_std(signals), 0.1 * peak, 0.5 * peak)
    weights = np.where(signals > threshold, np.minimum(signals, peak) * scan.areas, 0)
    for _ in range(4):
        shape = slope_moments(scan.positions, scan.angles, weights)
        if shape["beta_x"]:
            areas = courant_snyder_invariant(shape, "x", scan.positions, scan.angles)
            weights = weights * (areas < 16 * (shape["emittance_x"] or 0))
    if not shape["beta_x"]:
        raise FormatError(f"{_NO_BEAM}, or it is narrower than the scan's steps", _NO_BEAM_FIX)
    return shape


def _exclude(scan: AllisonScan, shape: Moments) -> Exclusion:
    areas = courant_snyder_invariant(shape, "x", scan.positions, scan.angles)
    size = shape["emittance_x"] or 0.0
    largest = float(np.quantile(areas, 1 - _BACKGROUND_FRACTION))
    count = int(np.clip(np.log(largest / (2 * size)) / np.log(_AREA_RATIO), 0, 200))
    limits = largest / _AREA_RATIO ** np.arange(count, -1, -1)

    def cleaned(limit: float) -> tuple[float, np.ndarray]:
        bias = float(scan.signals[areas >= limit].mean())
        return bias, np.where(areas < limit, scan.signals - bias, 0)

    def curve_row(limit: float) -> tuple[float, float, float]:
        bias, signals = cleaned(limit)
        moments = slope_moments(scan.positions, scan.angles, signals * scan.areas)
        return limit, bias, moments["emittance_x"] or np.nan

    holds_whole_beam = (
        _is_clear_outside(scan.signals, areas / size, each / size, largest / size)
        for each in limits[:-1]
    )
    first = next((index for index, answer in enumerate(holds_whole_beam) if answer), None)
    plateau = np.minimum((count if first is None else first) + _PLATEAU, count)
    curve = np.array([curve_row(limit) for limit in limits])
    signals = np.mean([cleaned(limit)[1] for limit in limits[plateau]], axis=0)
    figures, area = _figures(scan, signals), float(limits[plateau].mean())

    is_inside, emittance = areas < area, figures["emittance_x"] or 0.0
    noise = float(scan.signals[~is_inside].std())
    # A sample on the ellipse A moves the emittance by (A / 2 - ε) times its share of the current.
    current = signals @ scan.areas or np.inf
    sensitivities = ((areas / 2 - emittance) * scan.areas)[is_inside] / current
    from_samples = sensitivities @ sensitivities
    from_bias = sensitivities.sum() ** 2 / np.sum(~is_inside)
    variance = noise**2 * (from_samples + from_bias)
    spread = np.ptp(np.nan_to_num(curve[plateau, 2])) / 2
    uncertainty = float(np.sqrt(variance + spread**2))
    bias = float(curve[plateau, 1].mean())
    return Exclusion(figures, uncertainty, bias, noise, shape, area, first is not None, curve)


def _is_clear_outside(signals: np.ndarray, areas: np.ndarray, limit: float, largest: float) -> bool:
    """Return whether the shells outside an ellipse hold nothing but noise. Areas are in ε."""
    for ratio, errors in _SHELLS:
        outer = min(ratio * limit, largest)
        shell, outside = signals[(areas >= limit) & (areas < outer)], signals[areas >= outer]
        if not len(shell):
            continue
        excess = shell.mean() - outside.mean()
        noise_limit = errors * outside.std() * np.sqrt(1 / len(shell) + 1 / len(outside))
        is_significant = excess > noise_limit
        current = np.sum(signals[areas < outer] - outside.mean())
        if is_significant and excess * len(shell) * limit / 2 > _NEGLIGIBLE * current:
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
    half_range = 8  # Of the histogram, in coordinates that make the rms ellipse the unit circle.
    bins = 160
    offsets = places - centre
    circle = np.array([offsets, alpha * offsets + beta * (slopes - direction)])
    cells = (circle / np.sqrt(beta * emittance) + half_range) * bins / (2 * half_range)
    density = np.histogram2d(cells[0], cells[1], bins, [[0, bins]] * 2, weights=weights)[0]
    bandwidth = len(places) ** (-1 / 6)  # Scott's rule.
    density = gaussian_filter(density, bandwidth * bins / (2 * half_range))
    return np.asarray(map_coordinates(density, cells - 0.5, order=1) >= share * density.max())
