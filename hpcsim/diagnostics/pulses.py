"""The shape of a pulse in a record of current against time."""

import numpy as np

_SMOOTHING = 0.1  # Of the width at half maximum: enough to take the noise off the peak.
_FOOT, _HALF, _SHOULDER = 0.1, 0.5, 0.9

Figures = dict[str, float | int | None]


def pulse_figures(edges: np.ndarray, currents: np.ndarray, earliest: float = 0.0) -> Figures:
    """Describe the highest whole pulse among currents (A) in the bins between `edges` (s).

    No beam can arrive before `earliest` (s), so that time does not count as extinction. A figure
    that the record does not hold, such as the width of a beam that stays on, is None.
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
    smooth = _smoothed(currents)
    pulses = _pulses(smooth)
    whole = [each for each in pulses if smooth[each][[0, -1]].max() < _HALF * smooth[each].max()]
    span = max(whole or pulses, key=lambda each: smooth[each].max())
    top = span.start + int(smooth[span].argmax())
    peak = float(smooth[top])

    # Smoothing would slow a sharp edge, so the edges are read off the record itself.
    (begin, foot, shoulder), (end, heel, brow) = (
        [_passing(times[side], currents[side], level * peak) for level in (_HALF, _FOOT, _SHOULDER)]
        for side in (np.arange(span.start, top + 1), np.arange(span.stop - 1, top - 1, -1))
    )
    figures |= {"charge": float(charges[span].sum()), "peak_current": peak, "count": len(whole)}
    figures |= {"fwhm": end - begin, "time": (begin + end) / 2}
    figures |= {"rise_time": shoulder - foot, "fall_time": heel - brow}

    margin = np.nanmax([shoulder - foot, heel - brow, 0.0])
    on = times[smooth >= smooth.min() + _FOOT * (peak - smooth.min())]
    after = np.clip(np.searchsorted(on, times), 1, len(on)) - 1
    gaps = np.minimum(
        np.abs(times - on[after]), np.abs(times - on[np.minimum(after + 1, len(on) - 1)])
    )
    if (is_off := (gaps > margin) & (times > earliest) & (smooth < _HALF * peak)).any():
        figures["extinction_ratio"] = float(currents[is_off].mean() / peak)
    return {key: None if value != value else value for key, value in figures.items()}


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


def _passing(times: np.ndarray, currents: np.ndarray, level: float) -> float:
    """Return when a current first reaches a level from below, or NaN."""
    index = int(np.argmax(currents >= level))
    if index == 0:
        return np.nan
    return float(np.interp(level, currents[index - 1 : index + 1], times[index - 1 : index + 1]))
