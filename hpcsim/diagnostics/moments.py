"""Current-weighted moments of a beam in a plane: size, divergence, emittance and Twiss values."""

import math
from collections.abc import Callable

import numpy as np

from hpcsim.constants import SPEED_OF_LIGHT

Moments = dict[str, float | None]

_KEYS = (
    "{}_mean",
    "{}p_mean",
    "{}_rms",
    "{}p_rms",
    "emittance_{}",
    "emittance_n_{}",
    "alpha_{}",
    "beta_{}",
)


def plane_moments(
    positions: np.ndarray,
    velocities: np.ndarray,
    weights: np.ndarray,
    *,
    axes: str = "xy",
    is_round: bool = False,
    total: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Moments:
    """Return the moments in SI units, under the keys of summary.json; None where undefined.

    `positions` (m) and `velocities` (m/s) have a row of x, y, z per ray. If `is_round`, each ray
    stands for a ring about z. If the rays are spread over ranks, `total` sums over them.
    """
    phase = np.vstack([positions[:, :2].T, velocities[:, :2].T / velocities[:, 2]])  # x y x′ y′
    sums = total(np.array([weights.sum(), weights @ velocities[:, 2], *(phase @ weights)]))
    total_weight = sums[0]
    if total_weight == 0:
        return {key.format(axis): None for axis in axes for key in _KEYS}
    beta = abs(sums[1]) / total_weight / SPEED_OF_LIGHT
    # Rays traced without relativity can be faster than light in a round far from convergence.
    beta_gamma = beta / math.sqrt(1 - beta**2) if beta < 1 else beta
    means = np.zeros(4) if is_round else sums[2:] / total_weight
    phase -= means[:, None]
    covariance = total((phase * weights) @ phase.T) / total_weight
    blocks = {"x": covariance[0::2, 0::2], "y": covariance[1::2, 1::2]}
    if is_round:
        blocks = dict.fromkeys("xy", (blocks["x"] + blocks["y"]) / 2)

    moments: Moments = {}
    for index, axis in enumerate(axes):
        (x_variance, correlation), (_, xp_variance) = blocks[axis].tolist()
        # Measured noise has negative weights, which can make a variance negative.
        x_variance, xp_variance = max(x_variance, 0.0), max(xp_variance, 0.0)
        emittance = math.sqrt(max(x_variance * xp_variance - correlation**2, 0.0))
        twiss = (-correlation / emittance, x_variance / emittance) if emittance else (None, None)
        centroid = means[index::2].tolist()
        spreads = map(math.sqrt, (x_variance, xp_variance))
        values = *centroid, *spreads, emittance, emittance * beta_gamma, *twiss
        moments |= zip((key.format(axis) for key in _KEYS), values, strict=True)
    return moments
