"""The shape of a pulse in a record of current against time."""

import math

import numpy as np

_SMOOTHING = 0.1  # The smoothing window, as a fraction of the FWHM. It removes noise from the peak.
_FOOT, _HALF, _SHOULDER = 0.1, 0.5, 0.9  # The levels on an edge, as fractions of the peak.
_ENOUGH_PARTICLES = 400  # With this many particles in a window, shot noise is at most 5%.

# The normal range of peak current × FWHM / charge. A trapezoid has 1, a parabola 1.06, and a
# Lorentzian 2/π.
_LEAST_FILLING, _MOST_FILLING = 0.5, 1.3

Figures = dict[str, float | int | None]


def pulse_figures(
    edges: np.ndarray, currents: np.ndarray, earliest: float = 0.0, grain: float = 0.0
) -> Figures:
    """Describe the highest complete pulse among currents (A) in the bins between `edges` (s).

    No beam can arrive before `earliest` (s), so that time does not count as extinction. `grain` is
    the charge (C) of the particles that make up the record. A figure is None if the record does
    not determine it, such as the width of a beam that stays on.
    """
    times, charges = (edges[1:] + edges[:-1]) / 2, currents * np.diff(edges)
    figures: Figures = dict.fromkeys(("fwhm", "rise_time", "fall_time", "time", "extinction_ratio"))
    figures |= {
        "charge": 0.0,
        "peak_current": 0.0,
        "count": 0,
        "total_charge": float(charges.sum()),
    }
    if not currents.any():
        return figures
    enough_current = _ENOUGH_PARTICLES * grain / (edges[1] - edges[0])
    half_window = _best_half_window(currents, enough_current)
    smooth = _smoothed(_triangular_average(currents, 2 * half_window))
    pulses = _pulses(smooth)
    complete = [each for each in pulses if smooth[each][[0, -1]].max() < _HALF * smooth[each].max()]
    span = max(complete or pulses, key=lambda each: smooth[each].max())
    top = span.start + int(smooth[span].argmax())
    peak = float(smooth[top])

    # Smoothing widens a sharp edge, so the edges are smoothed only as much as the noise requires.
    sharp = _triangular_average(currents, half_window)
    forwards = np.arange(span.start, span.stop)
    backwards = forwards[::-1]
    rise_10, rise_50, rise_90 = _edge(times[forwards], sharp[forwards] / peak)
    fall_10, fall_50, fall_90 = _edge(times[backwards], sharp[backwards] / peak)
    rise_time, fall_time = rise_90 - rise_10, fall_10 - fall_90
    figures |= {"charge": float(charges[span].sum()), "peak_current": peak, "count": len(complete)}
    figures |= {"fwhm": fall_50 - rise_50, "time": (rise_50 + fall_50) / 2}
    figures |= {"rise_time": rise_time, "fall_time": fall_time}

    arrival = max(earliest, edges[np.argmax(currents > 0)]) if earliest else 0.0
    distances = _distances_from_pulses(times, smooth, peak)
    is_clear = distances > np.nanmax([rise_time, fall_time, 0.0])
    first, last = times[distances == 0][[0, -1]]
    between = np.where((first < times) & (times < last), distances, 0.0)
    # The extinction ratio uses the first of these selections that contains any bins.
    for is_off in (
        is_clear & (times > arrival),
        between > between.max() / 2,  # Gaps that are hardly longer than their edges.
        # Before the first arrival. This comes last, as the delay may be only the time of flight.
        is_clear & (times > earliest) & bool(complete),
    ):
        if is_off.any():
            figures["extinction_ratio"] = float(currents[is_off].mean() / peak)
            break
    return {key: None if math.isnan(value or 0) else value for key, value in figures.items()}


def shape_warning(figures: Figures) -> str | None:
    """Return a warning if the figures may describe a spike on the pulse, or else None.

    The text continues a sentence that starts with "the pulse". Ions bunch if they cross a gap while
    its voltage changes. This makes a spike, and all levels are measured relative to its peak.
    """
    if not (figures["fwhm"] and figures["charge"]):
        return None
    filling = (figures["peak_current"] or 0.0) * figures["fwhm"] / figures["charge"]
    if filling < _LEAST_FILLING:
        return (
            f"has only about {filling:.0%} of its charge within its width, so its figures may be "
            "those of a spike on a longer pulse or on a leak"
        )
    if filling > _MOST_FILLING:
        return (
            f"peaks at about {filling:.2g} times its mean current, so its edges are measured "
            "against a spike, and not against its flat top"
        )
    return None


def _triangular_average(currents: np.ndarray, half_window: int) -> np.ndarray:
    """Return a moving average with triangular weights, over `half_window` bins on each side."""
    weights = half_window + 1.0 - np.abs(np.arange(-half_window, half_window + 1))
    padded = np.pad(currents, half_window, "symmetric")
    return np.convolve(padded, weights / weights.sum(), "valid")


def _best_half_window(currents: np.ndarray, enough: float) -> int:
    """Return the half window in which the neighbours of a bin predict it best (cross-validation).

    The search stops when the currents in a window add up to `enough` (A). A narrow peak is then
    real, and not noise.
    """
    errors = {}
    widest = max(len(currents) // 8, 1)
    for half_window in np.unique(np.geomspace(1, widest, 24).astype(int)).tolist():
        averaged = _triangular_average(currents, half_window)
        if 2 * half_window * averaged.max() >= enough:
            break
        errors[half_window] = np.sum((currents - averaged) ** 2) * (1 + 1 / half_window) ** 2
    best = min(errors, key=errors.__getitem__, default=0)
    return best if best > 1 else 0


def _smoothed(currents: np.ndarray) -> np.ndarray:
    from scipy.ndimage import uniform_filter1d

    smooth = currents
    for _ in range(3):  # Noise makes the first guess of the width too small.
        widest = max(np.sum(smooth[each] >= _HALF * smooth.max()) for each in _pulses(smooth))
        smooth = uniform_filter1d(currents, 2 * int(_SMOOTHING * widest / 2) + 1, mode="nearest")
    return smooth


def _pulses(currents: np.ndarray) -> list[slice]:
    """Divide the record midway between its pulses. A pulse ends well below half the peak."""
    peak = currents.max()
    high = np.flatnonzero(currents >= _HALF * peak)
    low_level = (_HALF * peak + min(currents.min(), _HALF * peak)) / 2
    lows_so_far = np.cumsum(currents < low_level)
    breaks = np.flatnonzero(np.diff(lows_so_far[high]))
    cuts = [0, *((high[breaks] + high[breaks + 1] + 1) // 2).tolist(), len(currents)]
    return list(map(slice, cuts, cuts[1:]))


def _edge(times: np.ndarray, heights: np.ndarray) -> list[float]:
    """Return when the first edge that reaches half height passes 10, 50 and 90%, or NaN."""
    half = int(np.argmax(heights >= _HALF))
    if half == 0:
        return [np.nan] * 3
    # The edge starts at the last bin below 10%, so an earlier satellite pulse is not part of it.
    lows = np.flatnonzero(heights[:half] < _FOOT)
    indices = lows[-1] + 1 if len(lows) else 0, half, int(np.argmax(heights >= _SHOULDER))
    return [
        float(np.interp(level, heights[at - 1 : at + 1], times[at - 1 : at + 1])) if at else np.nan
        for level, at in zip((_FOOT, _HALF, _SHOULDER), indices, strict=True)
    ]


def _distances_from_pulses(times: np.ndarray, currents: np.ndarray, peak: float) -> np.ndarray:
    """Return the time (s) to the foot of the nearest pulse. Peaks below half height are leakage."""
    floor = currents.min()
    is_raised = currents >= min(floor + _FOOT * (peak - floor), _HALF * peak)
    run_labels = np.cumsum(~is_raised)  # Consecutive raised bins have the same label.
    on = times[is_raised & np.isin(run_labels, run_labels[currents >= _HALF * peak])]
    after = np.minimum(np.searchsorted(on, times), len(on) - 1)
    before = np.maximum(after - 1, 0)
    return np.minimum(np.abs(times - on[after]), np.abs(times - on[before]))
