"""The relativistic motion of a particle in static fields, with the path as its clock.

Inside an element the canonical coordinates are (x, px, y, py, τ, pτ). With p0 and v0 those of the
reference particle as it enters, momenta are divided by p0, τ = −v0 Δt, and pτ = ΔE / (p0 v0).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from hpcsim.constants import SPEED_OF_LIGHT
from hpcsim.optics.maps.series import Term


@dataclass(frozen=True)
class Reference:
    """The particle on the axis. With arrays, it stands for many."""

    mass: Term  # kg
    charge: Term  # C
    energy: Term  # J, kinetic

    @classmethod
    def with_momentum(cls, mass: float, charge: float, momentum: Term) -> "Reference":
        """Return the particle with this momentum (kg m/s)."""
        gamma = (1 + (momentum / (mass * SPEED_OF_LIGHT)) ** 2) ** 0.5
        return cls(mass, charge, momentum**2 / mass / (1 + gamma))

    @cached_property
    def gamma(self) -> Term:
        """The Lorentz factor."""
        return 1 + self.energy / (self.mass * SPEED_OF_LIGHT**2)

    @cached_property
    def momentum(self) -> Term:
        """In kg m/s."""
        return (self.mass * self.energy * (1 + self.gamma)) ** 0.5

    @cached_property
    def speed(self) -> Term:
        """In m/s."""
        return self.momentum / (self.mass * self.gamma)

    @property
    def beta_gamma(self) -> Term:
        """The ratio p / mc."""
        return self.momentum / (self.mass * SPEED_OF_LIGHT)

    @property
    def rigidity(self) -> Term:
        """The ratio p / q in T m, with the sign of the charge."""
        return self.momentum / self.charge

    @property
    def electric_rigidity(self) -> Term:
        """The ratio p v / q in V, with the sign of the charge."""
        return self.rigidity * self.speed

    def at(self, potential: Term) -> "Reference":
        """Return the particle where the potential is higher by this much (V)."""
        return replace(self, energy=self.energy - self.charge * potential)

    def momentum_squared(self, surplus: Term) -> Term:
        """Return (p / p0)² of a particle with `surplus` times p0 v0 more kinetic energy."""
        return 1 + surplus * (2 + surplus * (self.speed / SPEED_OF_LIGHT) ** 2)

    def slowness(self, surplus: Term) -> Term:
        """Return v0 / v of such a particle."""
        energy = 1 + surplus * (self.speed / SPEED_OF_LIGHT) ** 2
        return energy * self.momentum_squared(surplus) ** -0.5


class Potentials(NamedTuple):
    """The electric potential above that of the entrance (V), and the vector potential (T m)."""

    electric: Term = 0.0
    x: Term = 0.0
    y: Term = 0.0
    along: Term = 0.0  # Times 1 + curvature · x


NO_FIELD = Potentials()


def kinetic_momenta(
    ray: Sequence[Term], reference: Reference, potentials: Potentials = NO_FIELD
) -> tuple[Term, Term, Term]:
    """Return the three components of m γ v / p0."""
    across_x = ray[1] - potentials.x / reference.rigidity
    across_y = ray[3] - potentials.y / reference.rigidity
    whole = reference.momentum_squared(ray[5] - potentials.electric / reference.electric_rigidity)
    return across_x, across_y, (whole - across_x**2 - across_y**2) ** 0.5


def hamiltonian(
    ray: Sequence[Term],
    reference: Reference,
    potentials: Potentials,
    curvature: float,
    axial_potential: Term,
) -> Term:
    """Return the Hamiltonian along an axis that curves towards −x (1/m). Nothing is left out."""
    forwards = kinetic_momenta(ray, reference, potentials)[2]
    clock = ray[5] * reference.slowness(-axial_potential / reference.electric_rigidity)
    return clock - (1 + curvature * ray[0]) * forwards - potentials.along / reference.rigidity


def to_canonical(
    ray: Sequence[Term], reference: Reference, potentials: Potentials = NO_FIELD
) -> list[Term]:
    """Turn (x, x′, y, y′, l, δ) into canonical coordinates."""
    x, x_slope, y, y_slope, lead, deviation = ray
    forwards = (1 + deviation) * (1 + x_slope**2 + y_slope**2) ** -0.5
    excess = deviation * (2 + deviation)  # (p / p0)² − 1
    surplus = excess / (1 + (1 + excess * (reference.speed / SPEED_OF_LIGHT) ** 2) ** 0.5)
    return [
        x,
        x_slope * forwards + potentials.x / reference.rigidity,
        y,
        y_slope * forwards + potentials.y / reference.rigidity,
        lead,
        surplus + potentials.electric / reference.electric_rigidity,
    ]


def from_canonical(ray: Sequence[Term], reference: Reference, rise: float) -> list[Term]:
    """Return (x, x′, y, y′, l, δ) outside the fields, at `rise` volts above the entrance."""
    across_x, across_y, forwards = kinetic_momenta(ray, reference, Potentials(rise))
    leaving, per_forwards = reference.at(rise), forwards**-1
    surplus = ray[5] * (reference.electric_rigidity / leaving.electric_rigidity)
    return [
        ray[0],
        across_x * per_forwards,
        ray[2],
        across_y * per_forwards,
        ray[4] * (leaving.speed / reference.speed),
        leaving.momentum_squared(surplus) ** 0.5 - 1,
    ]
