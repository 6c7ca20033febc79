"""The Boris push for lanes of particles: half a kick by E, a rotation about B, half a kick."""

from hpcsim.compiled.jit import inlined
from hpcsim.compiled.lanes import Lanes, maximum, sqrt
from hpcsim.compiled.vectors import Vector, add_scaled, cross, dot, doubles, scaled
from hpcsim.constants import SPEED_OF_LIGHT
from hpcsim.particles.anchor import Anchor
from hpcsim.particles.gather import electric_field, has_magnets, magnetic_field
from hpcsim.particles.scene import Scene


@inlined
def _inverse_gamma(scene: Scene, momentum: Vector) -> Lanes:
    """Return 1/γ for γv (m/s)."""
    return 1.0 / sqrt(1.0 + dot(momentum, momentum) * (scene.is_relativistic * SPEED_OF_LIGHT**-2))


@inlined
def boris_kick(scene: Scene, impulse: Lanes, anchor: Anchor, velocity: Vector) -> Vector:
    """Return the velocity (m/s) after a time in the fields. `impulse` is q/m times that time."""
    no_shift = scaled(0.0, anchor.start)
    electric = doubles(electric_field(scene.frame, scene.electric, anchor, no_shift))
    if not (scene.is_relativistic or has_magnets(scene)):
        return add_scaled(velocity, impulse, electric)

    beta_squared = dot(velocity, velocity) * (scene.is_relativistic * SPEED_OF_LIGHT**-2)
    inverse_gamma_squared = 1.0 - beta_squared
    momentum = scaled(1.0 / sqrt(maximum(inverse_gamma_squared, 1e-12)), velocity)
    momentum = add_scaled(momentum, 0.5 * impulse, electric)
    rotation_per_tesla = 0.5 * impulse * _inverse_gamma(scene, momentum)
    rotation = scaled(rotation_per_tesla, doubles(magnetic_field(scene, anchor, no_shift)))
    halfway = add_scaled(momentum, 1.0, cross(momentum, rotation))
    momentum = add_scaled(momentum, 2.0 / (1.0 + dot(rotation, rotation)), cross(halfway, rotation))
    momentum = add_scaled(momentum, 0.5 * impulse, electric)
    return scaled(_inverse_gamma(scene, momentum), momentum)
