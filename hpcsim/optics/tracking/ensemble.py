"""A beam as weighted rays in (x, x′, y, y′, l, δ): its particles, or its envelope."""

from dataclasses import dataclass, replace

import numpy as np

from hpcsim.case.kinematics import velocities_of
from hpcsim.diagnostics.moments import Moments, plane_moments
from hpcsim.optics.maps.motion import Reference
from hpcsim.optics.maps.series import VARIABLES
from hpcsim.optics.tracking.space_charge import NO_SPOT, Spot

_PHASE_SPACE_KEYS = "{}_rms", "{}p_rms", "emittance_{}"
_ROUNDING = 1e-6  # An emittance below this share of size times divergence is rounding error.


@dataclass(frozen=True)
class Ensemble:
    """`rays` has a row for each coordinate. `shares` are fractions of the launched `current`."""

    name: str
    reference: Reference
    current: float  # A
    rays: np.ndarray
    shares: np.ndarray

    def mean_and_covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the centroid and the beam matrix σ."""
        return _mean_and_covariance(self.rays, self.shares, self.shares.sum())

    def envelope(self) -> "Ensemble":
        """Return twelve rays with the same centroid and σ.

        The rays are the centroid ± √6 times the columns of X, where σ = X Xᵀ. A matrix R turns X
        into R X. This gives σ′ = R σ Rᵀ, and rounding cannot make σ′ indefinite.
        """
        mean, covariance = self.mean_and_covariance()
        root = _matrix_root(covariance) * np.sqrt(VARIABLES)
        shares = np.full(2 * VARIABLES, self.shares.sum() / (2 * VARIABLES))
        return replace(self, rays=mean[:, None] + np.hstack([root, -root]), shares=shares)

    def revolved(self) -> "Ensemble":
        """Return four copies of each ray, 90° apart. They have the second moments of a ring.

        Unlike a random sample, such a beam stays exactly round in a round line.
        """
        quarter = np.eye(VARIABLES)
        quarter[:4, :4] = np.kron([[0, -1], [1, 0]], np.eye(2))
        rays = [np.linalg.matrix_power(quarter, turns) @ self.rays for turns in range(4)]
        return replace(self, rays=np.hstack(rays), shares=np.tile(self.shares, 4) / 4)

    def with_moments(self, mean: np.ndarray, covariance: np.ndarray) -> "Ensemble":
        """Return the rays after the small linear change that gives them exactly these moments."""
        own_mean, own_covariance = self.mean_and_covariance()
        root = _matrix_root(covariance)
        sizes = _rms_sizes(covariance)
        whitening = np.linalg.pinv(root / sizes[:, None], 1e-6) / sizes
        values, vectors = np.linalg.eigh(whitening @ own_covariance @ whitening.T)
        correction = (vectors / np.sqrt(np.where(values > 1e-6, values, 1))) @ vectors.T
        transform = root @ correction @ whitening
        rays = mean[:, None] + transform @ (self.rays - own_mean[:, None])
        return replace(self, rays=rays)

    def positions_and_momenta(self) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of Cartesian positions (m) and momenta (kg m/s), with z = 0."""
        x, x_slope, y, y_slope, _, deviation = self.rays
        directions = np.column_stack([x_slope, y_slope, np.ones_like(x)])
        sizes = self.reference.momentum * (1 + deviation) / np.linalg.norm(directions, axis=1)
        return np.column_stack([x, y, np.zeros_like(x)]), directions * sizes[:, None]

    def moments(self) -> Moments:
        """Return the values of a plane in summary.json."""
        positions, momenta = self.positions_and_momenta()
        velocities = velocities_of(momenta, self.reference.mass)
        share = round(float(self.shares.sum()), 12)
        moments: Moments = {"current": share * self.current, "transmission": share}
        moments |= plane_moments(positions, velocities, self.shares)
        for axis in "xy" if share else "":
            size, slope, emittance = (moments[key.format(axis)] or 0.0 for key in _PHASE_SPACE_KEYS)
            if emittance < max(_ROUNDING * size * slope, 1e-17):  # Its Twiss values would be noise.
                moments |= {f"emittance_{axis}": 0.0, f"emittance_n_{axis}": 0.0}
                moments |= {f"alpha_{axis}": None, f"beta_{axis}": None}
        return moments


def spot_of(rays: np.ndarray, shares: np.ndarray) -> Spot:
    """Return the cross-section of some rays."""
    share = float(shares.sum())
    if not share:
        return NO_SPOT
    centre, covariance = _mean_and_covariance(rays[0:3:2], shares, share)
    (x, y), ((xx, xy), (_, yy)) = centre.tolist(), covariance.tolist()
    return Spot(share, x, y, xx, xy, yy)


def _mean_and_covariance(
    rows: np.ndarray, shares: np.ndarray, total_share: float
) -> tuple[np.ndarray, np.ndarray]:
    mean = rows @ shares / total_share
    offsets = rows - mean[:, None]
    return mean, (offsets * shares) @ offsets.T / total_share


def _rms_sizes(covariance: np.ndarray) -> np.ndarray:
    return np.maximum(np.sqrt(np.diag(covariance)), 1e-12)


def _matrix_root(covariance: np.ndarray) -> np.ndarray:
    """Return X with X Xᵀ = σ, also where σ is singular or its scales differ widely."""
    sizes = _rms_sizes(covariance)
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    root = (vectors * np.sqrt(np.where(values > 1e-14, values, 0))) @ vectors.T
    return sizes[:, None] * root
