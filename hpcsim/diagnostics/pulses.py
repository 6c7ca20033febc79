"""The shape of a pulse in a record of current against time."""

import math

import numpy as np

_SMOOTHING = 0.1  # Of the width at half maximum: enough to take the noise off the peak.
_FOOT, _HALF, _SHOULDER = 0.1, 0.5, 0.9
_QUIET = 400  # Particles in a window, whose shot noise is then 5% at most.

# Of peak times width over charge. A trapezoid has 1, a parabola 1.06, and a Lorentzian 2/π.
_LEAST_FILLING, _MOST_FILLING = 0.5, 1.3

Figures = dict[str, float | int | None]


def pulse_figures(
    edges: np.ndarray, currents: np.ndarray, earliest: float = 0.0, grain: float = 0.0
) -> Figures:
    """Describe the highest whole pulse among currents (A) in the bins between `edges` (s).

    No beam can arrive before `earliest` (s), so that time does not count as extinction. `grain` is
    the charge (C) of the particles that make up the record. A figure that the record does not
    hold, such as the width of a beam that stays on, is None.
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
    reach = _reach_of_noise(currents, _QUIET * grain / (edges[1] - edges[0]))
    smooth = _smoothed(_blurred(currents, 2 * reach))
    pulses = _pulses(smooth)
    whole = [each for each in pulses if smooth[each][[0, -1]].max() < _HALF * smooth[each].max()]
    span = max(whole or pulses, key=lambda each: smooth[each].max())
    top = span.start + int(smooth[span].argmax())
    peak = float(smooth[top])

    # Smoothing slows a sharp edge, so the edges get no more of it than the noise demands.
    sharp = _blurred(currents, reach)
    (foot, begin, shoulder), (heel, end, brow) = (
        _edge(times[side], sharp[side] / peak)
        for side in (np.arange(span.start, span.stop), np.arange(span.start, span.stop)[::-1])
    )
    figures |= {"charge": float(charges[span].sum()), "peak_current": peak, "count": len(whole)}
    figures |= {"fwhm": end - begin, "time": (begin + end) / 2}
    figures |= {"rise_time": shoulder - foot, "fall_time": heel - brow}

    arrival = max(earliest, edges[np.argmax(currents > 0)]) if earliest else 0.0
    distances = _distances_from_pulses(times, smooth, peak)
    is_clear = distances > np.nanmax([shoulder - foot, heel - brow, 0.0])
    first, last = times[distances == 0][[0, -1]]
    between = np.where((first < times) & (times < last), distances, 0.0)
    for is_off in (
        is_clear & (times > arrival),
        between > between.max() / 2,  # Gaps that are hardly longer than their edges.
        is_clear & (times > earliest) & bool(whole),  # The wait may be mere time of flight.
    ):
        if is_off.any():
            figures["extinction_ratio"] = float(currents[is_off].mean() / peak)
            break
    return {key: None if math.isnan(value or 0) else value for key, value in figures.items()}


def doubt_about_shape(figures: Figures) -> str | None:
    """Return why the figures of a pulse may be those of a spike on it, to follow "the pulse".

    Ions that cross a gap while its voltage changes bunch, and all levels count from that peak.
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


def _blurred(currents: np.ndarray, reach: int) -> np.ndarray:
    """Return a mean with weights that fall straight to nothing beyond `reach` bins either way."""
    weights = reach + 1.0 - np.abs(np.arange(-reach, reach + 1))
    return np.convolve(np.pad(currents, reach, "symmetric"), weights / weights.sum(), "valid")


def _reach_of_noise(currents: np.ndarray, enough: float) -> int:
    """Return the blur with which its neighbours foretell a bin best, which is cross-validation.

    It stops where the currents within it add up to `enough` (A), as a narrow peak is then real.
    """
    errors = {}
    for reach in np.unique(np.geomspace(1, max(len(currents) // 8, 1), 24).astype(int)).tolist():
        blurred = _blurred(currents, reach)
        if 2 * reach * blurred.max() >= enough:
            break
        errors[reach] = np.sum((currents - blurred) ** 2) * (1 + 1 / reach) ** 2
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
    """Divide the record midway between its pulses. A pulse has to fall well below half to end."""
    peak = currents.max()
    high = np.flatnonzero(currents >= _HALF * peak)
    lows_so_far = np.cumsum(currents < (_HALF * peak + min(currents.min(), _HALF * peak)) / 2)
    breaks = np.flatnonzero(np.diff(lows_so_far[high]))
    cuts = [0, *((high[breaks] + high[breaks + 1] + 1) // 2).tolist(), len(currents)]
    return list(map(slice, cuts, cuts[1:]))


def _edge(times: np.ndarray, heights: np.ndarray) -> list[float]:
    """Return when the first edge that reaches half height passes 10, 50 and 90%, or NaN."""
    half = int(np.argmax(heights >= _HALF))
    if half == 0:
        return [np.nan] * 3
    lows = np.flatnonzero(heights[:half] < _FOOT)  # A satellite before the last is no part of it.
    indices = lows[-1] + 1 if len(lows) else 0, half, int(np.argmax(heights >= _SHOULDER))
    return [
        float(np.interp(level, heights[at - 1 : at + 1], times[at - 1 : at + 1])) if at else np.nan
        for level, at in zip((_FOOT, _HALF, _SHOULDER), indices, strict=True)
    ]


def _distances_from_pulses(times: np.ndarray, currents: np.ndarray, peak: float) -> np.ndarray:
    """Return the time (s) to the foot of the nearest pulse. One below half height is a leak."""
    floor = currents.min()
    is_raised = currents >= min(floor + _FOOT * (peak - floor), _HALF * peak)
    hills = np.cumsum(~is_raised)
    on = times[is_raised & np.isin(hills, hills[currents >= _HALF * peak])]
    after = np.minimum(np.searchsorted(on, times), len(on) - 1)
    return np.minimum(np.abs(times - on[after]), np.abs(times - on[np.maximum(after - 1, 0)]))
