"""Solids bounded by a plane, a sphere or a hyperbolic cylinder: distances to them, and hits."""

import math

import numpy as np

from hpcsim.compiled.jit import inlined
from hpcsim.compiled.vectors import Vector, dot
from hpcsim.geometry.outlines import MISS

# A quadric is seven numbers (a, b, c, d, e, f, g), and holds the points where
# a x² + b y² + c z² + d x + e y + f z + g < 0.


@inlined
def _value_and_gradient(quadric: np.ndarray, point: Vector) -> tuple[float, Vector]:
    """Return the quadric's value and gradient."""
    x, y, z = point
    inner = quadric[0] * x + quadric[3], quadric[1] * y + quadric[4], quadric[2] * z + quadric[5]
    gradient = inner[0] + quadric[0] * x, inner[1] + quadric[1] * y, inner[2] + quadric[2] * z
    return dot(inner, point) + quadric[6], gradient


@inlined
def quadric_distance(quadric: np.ndarray, point: Vector) -> float:
    """Return the distance to the surface (m), negative inside. Far away, it may be too small."""
    value, gradient = _value_and_gradient(quadric, point)
    slope = math.sqrt(dot(gradient, gradient))
    curvature = max(abs(quadric[0]), abs(quadric[1]), abs(quadric[2]))
    return 2 * value / (slope + math.sqrt(slope**2 + 4 * curvature * abs(value)))


@inlined
def quadric_entry(quadric: np.ndarray, start: Vector, step: Vector, tolerance: float) -> float:
    """Return the fraction of `step` at which a straight path enters, or MISS.

    A straight path enters a quadric at most once.
    """
    value, gradient = _value_and_gradient(quadric, start)
    linear = dot(gradient, step)
    square = quadric[0] * step[0] ** 2 + quadric[1] * step[1] ** 2 + quadric[2] * step[2] ** 2
    discriminant = linear**2 - 4 * square * value
    if discriminant <= 0:
        return MISS
    root = math.sqrt(discriminant)
    fraction = 2 * value / (root - linear) if linear < 0 else -(linear + root) / (2 * square)
    slack = tolerance / math.sqrt(dot(step, step))
    return fraction if -slack <= fraction <= 1 + slack else MISS
