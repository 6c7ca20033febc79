"""Boris's kick for lanes of particles: half of E, a turn about B, and the other half of E."""

from hpcsim.compiled.jit import inlined
from hpcsim.compiled.lanes import Lanes, maximum, sqrt
from hpcsim.compiled.vectors import Vector, add_scaled, cross, dot, doubles, scaled
from hpcsim.constants import SPEED_OF_LIGHT
from hpcsim.particles.anchor import Anchor
from hpcsim.particles.gather import electric_field, has_magnets, magnetic_field
from hpcsim.particles.scene import Scene


@inlined
def _slowness(scene: Scene, momentum: Vector) -> Lanes:
    """Return 1/γ for γv (m/s)."""
    return 1.0 / sqrt(1.0 + dot(momentum, momentum) * (scene.is_relativistic * SPEED_OF_LIGHT**-2))


@inlined
def kicked(scene: Scene, impulse: Lanes, anchor: Anchor, velocity: Vector) -> Vector:
    """Return the velocity (m/s) after a time in the fields. `impulse` is q/m times that time."""
    here = scaled(0.0, anchor.start)
    electric = doubles(electric_field(scene.frame, scene.electric, anchor, here))
    if not (scene.is_relativistic or has_magnets(scene)):
        return add_scaled(velocity, impulse, electric)

    slack = 1.0 - dot(velocity, velocity) * (scene.is_relativistic * SPEED_OF_LIGHT**-2)
    momentum = scaled(1.0 / sqrt(maximum(slack, 1e-12)), velocity)
    momentum = add_scaled(momentum, 0.5 * impulse, electric)
    turn = scaled(
        0.5 * impulse * _slowness(scene, momentum), doubles(magnetic_field(scene, anchor, here))
    )
    halfway = add_scaled(momentum, 1.0, cross(momentum, turn))
    momentum = add_scaled(momentum, 2.0 / (1.0 + dot(turn, turn)), cross(halfway, turn))
    momentum = add_scaled(momentum, 0.5 * impulse, electric)
    return scaled(_slowness(scene, momentum), momentum)
