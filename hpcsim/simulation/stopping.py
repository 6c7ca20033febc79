"""When to stop: only once many more rounds would no longer move the answer.

Successive rounds can agree while the answer still creeps, or rests at the top of a swing. So each
watched value must pass three estimates of what is left:

- The trend. If the residual fell by a factor f over a window of rounds, a geometric decay has
  spread / (f - 1) to go. If it did not fall, the drift may go on as it is.
- The sensitivity. Earlier rounds show how far off the value was for a given residual.
- The momentum. A value that moves on in one direction has its own rate of decay, however fast the
  residual falls.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcsim.results.record import Round, Verdict

HORIZON = 30  # The verdict speaks for this many more rounds.

_SHORTEST_WINDOW, _MEMORY = 2, HORIZON // 2
_SAFETY = 2.0
_SLOWEST_DECAY = 0.8  # Per move. The trend answers for anything slower.
_LONGEST_STRIDE = 3  # Rounds in a move.
_EMITTANCE = "the emittance"
_RESIDUAL_ALLOWANCE, _EMITTANCE_ALLOWANCE = 2.0, 3.0  # In tolerances; these two are noisier.
_PAUSE = 0.1  # In tolerances.
_FAINTEST_BEAM = 1e-3  # Below this transmission, a beam is a few stray rays.
_SMALLEST_SIZE, _SMALLEST_DIVERGENCE = 1e-6, 1e-4  # m, rad


def judge(
    rounds: Sequence[Round], tolerance: float, *, is_warm: bool = False, is_too_coarse: bool = False
) -> Verdict:
    """Decide whether the last of these rounds on one grid is the answer."""
    last = rounds[-1]
    if last.solver_failure:
        return Verdict(False, f"the Poisson solver failed ({last.solver_failure})")
    if not last.residual <= _RESIDUAL_ALLOWANCE * tolerance:
        return Verdict(False, f"the space charge still changes by {last.residual:.1%} in a round")
    # A meniscus far thinner than a cell can pause on a layer of nodes, and then move on.
    if is_too_coarse and last.residual > _PAUSE * tolerance and len(rounds) < HORIZON:
        return Verdict(False, "on so coarse a grid, the meniscus may only be pausing")
    # While the residual is large, a value may only be pausing: that takes a few rounds to show.
    # So may one that starts from the answer to a nearby case, and has yet to set out for its own.
    if len(rounds) <= _SHORTEST_WINDOW * (3 if is_warm or last.residual > tolerance else 1):
        return Verdict(False, "there are too few rounds to see a trend")

    # One halo ray that flips between hit and miss can keep an emittance flickering for ever.
    drifts = predicted_drifts(rounds)
    gates = [name for name in drifts if len(rounds) < HORIZON or not name.startswith(_EMITTANCE)]
    if drifts[worst := max(gates, key=drifts.__getitem__)] > tolerance:
        return Verdict(False, f"{worst} may still move by {drifts[worst]:.2%}")
    if any(name.startswith("the size") for name in drifts):
        promise = f"current, size and divergence by under {100 * tolerance:g}%"
    else:
        promise = f"the currents by under {100 * tolerance:g}%; no plane shows size or divergence"
    return Verdict(True, f"{HORIZON} more rounds would move {promise}")


def restless_emittances(rounds: Sequence[Round], tolerance: float) -> list[str]:
    """Return a warning for each emittance that a converged run has stopped waiting for."""
    return [
        f"{name} flickers by about {_EMITTANCE_ALLOWANCE * drift:.1%}; more particles would help"
        for name, drift in predicted_drifts(rounds).items()
        if drift > tolerance
    ]


def predicted_drifts(rounds: Sequence[Round]) -> dict[str, float]:
    """Return, for each watched value, by what fraction it may move in HORIZON more rounds."""
    recent = rounds[-1 - HORIZON :][::-1]
    names, _, scales = zip(*_watched(recent[0]), strict=True)
    values = np.array([[value for _, value, _ in _watched(each)] for each in recent]) / scales
    residuals = np.array([each.residual for each in recent]) + 1e-300
    # An iteration that was slow to settle has slow modes, so it must keep still for longer.
    shortest = min(max(len(rounds) // 3, _SHORTEST_WINDOW), _MEMORY)
    estimates = _by_trend(values, residuals, shortest), _by_sensitivity(values, residuals)
    # An emittance flickers, and some stride would always take that for a creep.
    flickers = np.char.startswith(names, _EMITTANCE)
    momentum = np.where(flickers, _by_momentum(values, 1), _by_momentum(values, _LONGEST_STRIDE))
    drifts = np.max([*estimates, momentum], axis=0)
    return {names[index]: float(drifts[index]) for index in np.argsort(drifts)}  # Worst of x and y.


def _by_trend(values: np.ndarray, residuals: np.ndarray, shortest: int) -> np.ndarray:
    """Extrapolate each spread over its most telling window. Rows run backwards in time."""
    spreads = np.maximum.accumulate(values) - np.minimum.accumulate(values)
    predictions = []
    for window in range(shortest, len(values)):
        # One round with an unlucky residual must not pass for a trend.
        fall = residuals[window : window + 2].min() / residuals[0]
        decaying = _SAFETY / (fall - 1) if fall > 1 else np.inf
        predictions.append(spreads[window] * max(min(decaying, HORIZON / window), 1 / _SAFETY))
    return np.min(predictions, axis=0)


def _by_sensitivity(values: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Scale the largest recent error per unit of residual to the present residual."""
    errors = np.abs(values - values[0]) * np.minimum(residuals[0] / residuals, 1)[:, None]
    return _SAFETY * errors[: _MEMORY + 1].max(axis=0)


def _by_momentum(values: np.ndarray, longest: int) -> np.ndarray:
    """Sum the geometric series that the last two moves begin, if they go the same way.

    A creep may show only in moves of several rounds, above the jitter of single ones.
    """
    strides = np.arange(1, min((len(values) - 1) // 2, longest) + 1)
    last, before = values[0] - values[strides], values[strides] - values[2 * strides]
    ratio = np.clip(last * before / (before**2 + 1e-300), 0, _SLOWEST_DECAY)
    return np.max(np.abs(last) * ratio / (1 - ratio), axis=0)


def _watched(round_: Round) -> Iterator[tuple[str, float, float]]:
    """Yield the name, the value and the scale of everything that must settle."""
    for share in round_.ends.ravel():
        yield "the current on an electrode or a face", share, 1.0
    for current in round_.launched:
        yield "the emitted current", current, current or 1.0
    for plane, beams in round_.planes.items():
        for beam, moments in beams.items():
            value = {key: number or 0.0 for key, number in moments.items()}
            place, transmission = f'of "{beam}" at "{plane}"', value["transmission"]
            is_faint = transmission < _FAINTEST_BEAM
            yield f"the transmission {place}", transmission, 1.0 if is_faint else transmission
            yield (
                f"the current {place}",
                value["current"],
                np.inf if is_faint else value["current"] or 1.0,
            )
            for axis in (axis for axis in "xy" if f"{axis}_rms" in value):
                size = np.inf if is_faint else max(value[f"{axis}_rms"], _SMALLEST_SIZE)
                angle = np.inf if is_faint else max(value[f"{axis}p_rms"], _SMALLEST_DIVERGENCE)
                area = _EMITTANCE_ALLOWANCE * max(value[f"emittance_{axis}"], size * angle / 10)
                yield f"the size {place}", value[f"{axis}_rms"], size
                yield f"the divergence {place}", value[f"{axis}p_rms"], angle
                yield f"the position {place}", value[f"{axis}_mean"], size
                yield f"the direction {place}", value[f"{axis}p_mean"], angle
                yield f"{_EMITTANCE} {place}", value[f"emittance_{axis}"], area
