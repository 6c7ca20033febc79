"""Rays for a beam that is defined by parameters. Their second moments are exact."""

from dataclasses import replace

import numpy as np

from hpcsim.constants import ELEMENTARY_CHARGE
from hpcsim.optics.beamline.beams import DiscBeam, EllipseBeam
from hpcsim.optics.formulas.emittance import beam_matrix
from hpcsim.optics.maps.motion import Reference
from hpcsim.optics.maps.series import VARIABLES
from hpcsim.optics.tracking.ensemble import Ensemble

# Powers of the root of x⁷ = x + 1: their multiples fill a cube of six dimensions evenly.
_STRIDES = 1.1127756842787055 ** -np.arange(1.0, 7.0)


def sampled(beam: EllipseBeam | DiscBeam) -> Ensemble:
    """Return quasi-random rays for a beam. They are the same on every call."""
    reference = Reference(beam.mass, beam.charge * ELEMENTARY_CHARGE, beam.start_energy)
    transform = np.zeros((VARIABLES, VARIABLES))  # Turns rays of unit rms into the beam's.
    transform[5, 5] = beam.momentum_spread
    for first, root in zip((0, 2), _cholesky_factors(beam, reference), strict=True):
        transform[first : first + 2, first : first + 2] = root
    count, current = -(-beam.particles // 4), beam.fraction * beam.current
    rays, shares = _unit_rays(beam.source, count), np.full(count, 1 / count)
    unit = Ensemble(beam.name, reference, current, rays, shares).revolved()
    rays = unit.with_moments(np.zeros(VARIABLES), np.diag([1.0, 1, 1, 1, 0, 1])).rays
    x_slope, y_slope = np.array(beam.direction[:2]) / beam.direction[2]
    centroid = np.c_[[beam.x, x_slope, beam.y, y_slope, 0, 0]]
    return replace(unit, rays=transform @ rays + centroid)


def _cholesky_factors(beam: EllipseBeam | DiscBeam, reference: Reference) -> np.ndarray:
    """Return the Cholesky roots of σ in x and in y."""
    if isinstance(beam, EllipseBeam):
        return np.linalg.cholesky(beam_matrix(*beam.twiss(reference.beta_gamma)))
    thermal = np.sqrt(beam.mass * beam.transverse_temperature) / reference.momentum
    return np.array([[[beam.radius / 2, 0], [beam.divergence / 2, thermal]]] * 2)


def _unit_rays(source: str, count: int) -> np.ndarray:
    """Return rays with about unit rms, from three pairs of a radius and an angle."""
    cube = (0.5 + np.outer(_STRIDES, np.arange(count))) % 1
    # Sample the radius at evenly spaced quantiles, because it decides the losses at apertures.
    cube[0] = (np.arange(count) + 0.5) / count
    first, second = cube[:2]
    squares = -2 * np.log1p(-cube[:3])  # The squared radii of Gaussian pairs.
    if source == "disc":
        squares[0] = 4 * first
    elif source != "gaussian":  # The surface of a ball in four dimensions, or its volume.
        radius_squared = 4 if source == "kv" else 6 * second**0.5
        squares[:2] = np.array([first, 1 - first]) * radius_squared
    places, slopes, deviations = np.sqrt(squares) * np.exp(2j * np.pi * cube[3:])
    return np.array(
        [places.real, slopes.real, places.imag, slopes.imag, np.zeros_like(first), deviations.real]
    )
