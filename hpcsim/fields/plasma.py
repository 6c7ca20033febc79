"""The charge of the plasma particles that compensate the beams, as a function of the potential."""

import math
from typing import NamedTuple

import numpy as np

from hpcsim.case.schema import Case
from hpcsim.compiled.jit import helper, inlined, kernel
from hpcsim.constants import ELEMENTARY_CHARGE

_NEGLIGIBLE = -40.0  # An exponent below which a population is lost in rounding.
_STEEPEST = 30.0  # Beyond this exponent the density goes on linearly, and cannot overflow.


class Compensation(NamedTuple):
    """Boltzmann electrons: ρ = -density * exp((φ - potential) / temperature)."""

    density: float  # C/m³
    potential: float  # V
    temperature: float  # V


def compensation_of(case: Case) -> Compensation:
    """Return the electrons that neutralise the beams at the plasma potential, if there are any."""
    if case.plasma is None:
        return Compensation(0.0, 0.0, 1.0)
    density = sum(beam.flux(case.nodes) / beam.speed for beam in case.beams)
    temperature = case.plasma.electron_temperature / ELEMENTARY_CHARGE
    return Compensation(density, case.plasma.potential, temperature)


@inlined
def _shielding(plasma: Compensation, potential: float) -> tuple[float, float]:
    """Return -ρ (C/m³), which rises with the potential, and its derivative."""
    exponent = (potential - plasma.potential) / plasma.temperature
    if exponent < _NEGLIGIBLE:
        return 0.0, 0.0
    value = plasma.density * math.exp(min(exponent, _STEEPEST))
    return value * (1 + max(exponent - _STEEPEST, 0.0)), value / plasma.temperature


@kernel
def evaluate_shielding(
    plasma: Compensation,
    potential: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fill `values` with -ρ and `slopes` with its derivative, both times `weights`."""
    for node in range(len(potential)):
        value, slope = _shielding(plasma, potential[node])
        values[node], slopes[node] = weights[node] * value, weights[node] * slope


@kernel
def bend_newton_step(
    plasma: Compensation,
    potential: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    drop: np.ndarray,
) -> None:
    """Correct a Newton step, φ - drop, so that it follows the exponential and not its tangent.

    Each node goes to where its own term, diagonal * φ - weights * ρ(φ), takes the value that the
    linear step predicts. Small steps are left as they are, so convergence stays quadratic.
    """
    floor = plasma.potential + _NEGLIGIBLE * plasma.temperature
    for node in range(len(potential)):
        start = potential[node]
        if max(start, start - drop[node]) > floor:
            softness = weights[node] / diagonal[node]
            value, slope = _shielding(plasma, start)
            target = start + softness * value - (1 + softness * slope) * drop[node]
            drop[node] = start - _invert(plasma, softness, target, start - drop[node])


@helper
def _invert(plasma: Compensation, softness: float, target: float, guess: float) -> float:
    """Solve φ - softness * ρ(φ) = target, from a guess above the root."""
    excess = max(target - plasma.potential, 0.0) / (softness * plasma.density)
    potential = min(guess, plasma.potential + plasma.temperature * math.log1p(excess))
    for _ in range(100):
        value, slope = _shielding(plasma, potential)
        step = (potential + softness * value - target) / (1 + softness * slope)
        potential -= step
        if abs(step) < 1e-6 * plasma.temperature:
            break
    return potential
