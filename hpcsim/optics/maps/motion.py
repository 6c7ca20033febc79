"""The relativistic motion of a particle in static fields, as a function of path length.

Inside an element the canonical coordinates are (x, px, y, py, τ, pτ). The reference particle enters
with momentum p0 and speed v0. Momenta are divided by p0, τ = −v0 Δt, and pτ = ΔE / (p0 v0).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from hpcsim.constants import SPEED_OF_LIGHT
from hpcsim.optics.maps.series import Term


@dataclass(frozen=True)
class Reference:
    """The reference particle on the axis. If the fields are arrays, it describes many particles."""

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

    def momentum_squared(self, energy_offset: Term) -> Term:
        """Return (p / p0)² for a kinetic energy that is higher by `energy_offset` · p0 v0."""
        return 1 + energy_offset * (2 + energy_offset * (self.speed / SPEED_OF_LIGHT) ** 2)

    def inverse_speed_ratio(self, energy_offset: Term) -> Term:
        """Return v0 / v for a kinetic energy that is higher by `energy_offset` · p0 v0."""
        energy = 1 + energy_offset * (self.speed / SPEED_OF_LIGHT) ** 2
        return energy * self.momentum_squared(energy_offset) ** -0.5


class Potentials(NamedTuple):
    """The electric potential above that of the entrance (V), and the vector potential (T m)."""

    electric: Term = 0.0
    x: Term = 0.0
    y: Term = 0.0
    along: Term = 0.0  # The longitudinal component, multiplied by 1 + curvature · x.


NO_FIELD = Potentials()


def kinetic_momenta(
    ray: Sequence[Term], reference: Reference, potentials: Potentials = NO_FIELD
) -> tuple[Term, Term, Term]:
    """Return the three components of m γ v / p0."""
    px = ray[1] - potentials.x / reference.rigidity
    py = ray[3] - potentials.y / reference.rigidity
    energy_offset = ray[5] - potentials.electric / reference.electric_rigidity
    p_squared = reference.momentum_squared(energy_offset)
    return px, py, (p_squared - px**2 - py**2) ** 0.5


def hamiltonian(
    ray: Sequence[Term],
    reference: Reference,
    potentials: Potentials,
    curvature: float,
    axial_potential: Term,
) -> Term:
    """Return the exact Hamiltonian. The axis curves towards −x with `curvature` (1/m)."""
    pz = kinetic_momenta(ray, reference, potentials)[2]
    time_term = ray[5] * reference.inverse_speed_ratio(
        -axial_potential / reference.electric_rigidity
    )
    return time_term - (1 + curvature * ray[0]) * pz - potentials.along / reference.rigidity


def to_canonical(
    ray: Sequence[Term], reference: Reference, potentials: Potentials = NO_FIELD
) -> list[Term]:
    """Turn (x, x′, y, y′, l, δ) into canonical coordinates."""
    x, x_slope, y, y_slope, longitudinal, delta = ray
    pz = (1 + delta) * (1 + x_slope**2 + y_slope**2) ** -0.5
    excess = delta * (2 + delta)  # (p / p0)² − 1
    energy_offset = excess / (1 + (1 + excess * (reference.speed / SPEED_OF_LIGHT) ** 2) ** 0.5)
    return [
        x,
        x_slope * pz + potentials.x / reference.rigidity,
        y,
        y_slope * pz + potentials.y / reference.rigidity,
        longitudinal,
        energy_offset + potentials.electric / reference.electric_rigidity,
    ]


def from_canonical(ray: Sequence[Term], reference: Reference, rise: float) -> list[Term]:
    """Return (x, x′, y, y′, l, δ) outside the fields, at `rise` volts above the entrance."""
    px, py, pz = kinetic_momenta(ray, reference, Potentials(rise))
    leaving, inverse_pz = reference.at(rise), pz**-1
    energy_offset = ray[5] * (reference.electric_rigidity / leaving.electric_rigidity)
    return [
        ray[0],
        px * inverse_pz,
        ray[2],
        py * inverse_pz,
        ray[4] * (leaving.speed / reference.speed),
        leaving.momentum_squared(energy_offset) ** 0.5 - 1,
    ]
