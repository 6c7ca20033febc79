"""Ellipses, emittance and brightness. An emittance is in m rad, without a factor of π."""

from typing import Literal, NamedTuple

import numpy as np

from hpcsim.constants import SPEED_OF_LIGHT
from hpcsim.optics.formulas.kinematics import Values, beta_gamma


class Ellipse(NamedTuple):
    """The dimensions of γx² + 2αxx′ + βx′² = ε. The radii and tilt treat 1 m as equal to 1 rad."""

    gamma: Values  # rad/m
    area: Values  # m rad
    x_max: Values
    xp_max: Values
    x_intercept: Values
    xp_intercept: Values
    xp_at_x_max: Values
    x_at_xp_max: Values
    major_radius: Values
    minor_radius: Values
    tilt: Values  # Of the major axis, from x towards x′.


def ellipse(alpha: Values, beta: Values, emittance: Values) -> Ellipse:
    """Return the dimensions of the ellipse with these Twiss values."""
    gamma = (1 + alpha**2) / beta
    x_intercept, xp_intercept = np.sqrt(emittance / gamma), np.sqrt(emittance / beta)
    stretch = (beta + gamma + np.hypot(beta - gamma, 2 * alpha)) / 2
    return Ellipse(
        gamma=gamma,
        area=np.pi * emittance,
        x_max=np.sqrt(emittance * beta),
        xp_max=np.sqrt(emittance * gamma),
        x_intercept=x_intercept,
        xp_intercept=xp_intercept,
        xp_at_x_max=-alpha * xp_intercept,
        x_at_xp_max=-alpha * x_intercept,
        major_radius=np.sqrt(emittance * stretch),
        minor_radius=np.sqrt(emittance / stretch),
        tilt=np.arctan2(-2 * alpha, beta - gamma) / 2,
    )


def beam_matrix(alpha: Values, beta: Values, emittance: Values) -> np.ndarray:
    """Return σ = ε [[β, −α], [−α, γ]], in the last two axes."""
    entries = (emittance * each for each in (beta, -alpha, -alpha, (1 + alpha**2) / beta))
    flat = np.stack(np.broadcast_arrays(*entries), axis=-1)
    return flat.reshape(*flat.shape[:-1], 2, 2)


def enclosed_fraction(multiple: Values, distribution: Literal["kv", "gaussian"]) -> Values:
    """Return the share of a beam inside `multiple` times the area of its rms ellipse."""
    if distribution not in ("kv", "gaussian"):
        raise ValueError(f'the distribution is "kv" or "gaussian", not {distribution!r}')
    return np.minimum(multiple / 4, 1) if distribution == "kv" else -np.expm1(-multiple / 2)


def normalised_emittance(
    mass: Values, charge: Values, voltage: Values, emittance: Values
) -> Values:
    """Return ε βγ."""
    return emittance * beta_gamma(mass, charge, voltage)


def thermal_emittance(mass: Values, temperature: Values, radius: Values) -> Values:
    """Return the normalised rms emittance of a round aperture: ½ √(kT/m) r / c."""
    return np.sqrt(temperature / mass) * radius / (2 * SPEED_OF_LIGHT)


def slit_thermal_emittance(mass: Values, temperature: Values, width: Values) -> Values:
    """Return the normalised rms emittance across a slit of this full width: ½ √(kT/3m) w / c."""
    return thermal_emittance(mass, temperature, width / np.sqrt(3))


def magnetic_emittance(mass: Values, charge: Values, field: Values, radius: Values) -> Values:
    """Return the normalised rms emittance of a beam that starts in a field: q B r² / 8mc."""
    return np.abs(charge * field) * radius**2 / (8 * mass * SPEED_OF_LIGHT)


def brightness(current: Values, emittance_x: Values, emittance_y: Values) -> Values:
    """Return I / (εx εy) in A / (m rad)², for normalised emittances."""
    return current / (emittance_x * emittance_y)
