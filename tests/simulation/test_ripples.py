"""The foreseen answer of a plasma's ions, against traced rays."""

import numpy as np
import pytest
from support import grid, level_of, protons, volts, whole

from hpcsim.simulation.iteration import ripples

pytestmark = pytest.mark.mpi

DEPTH, WIDTH, TEMPERATURE, ENERGY = 2.0, 2.0, 5.0, 5.0  # mm, mm, eV, eV


def uniform_plasma(geometry, spacing=0.05, sense=1, **beam):
    """Ions stream between mirrors, from a face that holds the plasma's potential."""
    across = dict.fromkeys({"2d": "x", "3d": "xy"}[geometry], (0, WIDTH))
    mirrors = {f"{axis}_{end}": "mirror" for axis in across for end in ("min", "max")}
    ions = protons(
        "slit",
        WIDTH,
        z=DEPTH * (sense < 0),
        direction=[0, 0, sense],
        current_density="1200 A/m^2",
        energy=f"{ENERGY} eV",
    )
    return {
        "grid": grid(geometry, spacing, z=(0, DEPTH), **across),
        "boundary": mirrors | {"z_min" if sense > 0 else "z_max": volts(0)},
        "plasma": {
            "model": "positive",
            "potential": "0 V",
            "electron_temperature": f"{TEMPERATURE} eV",
        },
        "beam": [ions | beam],
    }


def neutral_density(level):
    beam = level.case.beams[0]
    return np.full(level.decomposition.owned_shape, beam.flux(level.case.nodes) / beam.speed)


def aim_of(level, *fields):
    return ripples.Ripples(level.case, level.decomposition).aim(*fields)


def ripple_on(level, waves):
    x, y, z = level.decomposition.coordinates()
    across = np.cos(np.pi * waves * x / (1e-3 * WIDTH)) * np.cos(np.pi * y / (1e-3 * WIDTH))
    return 0.01 * neutral_density(level) * across * np.sin(np.pi * z / (1e-3 * DEPTH)) ** 2


@pytest.mark.parametrize(("geometry", "spacing"), [("2d", 0.05), ("3d", 0.08)])
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("waves", [3, 8])
def test_the_aim_undoes_a_ripple_that_the_traced_charge_amplifies(
    geometry, spacing, sense, waves, world, monkeypatch
):
    """The uniform plasma is the answer, so the right step is the opposite of the ripple."""
    monkeypatch.setattr(ripples, "_FADING", 0.0)
    monkeypatch.setattr(ripples, "_OVER_RELAXATION", 1.0)
    warm = {"transverse_temperature": "0.5 eV", "particles": 40_000}
    with level_of(uniform_plasma(geometry, spacing, sense, **warm), world) as level:

        def residual(density):
            level.poisson.solve(density, 1e-6)
            return level.trace_rays().charge_density - density

        uniform, ripple = neutral_density(level), ripple_on(level, waves)
        change = residual(uniform + ripple) - residual(uniform)  # Without the noise of the rays.
        aim = aim_of(level, 0 * uniform, uniform, uniform + change)
        ripple, plain, foreseen = (whole(level, each) for each in (ripple, change, aim - uniform))

    def error(step):
        """Of this wave, layer by layer; single rays scatter a little of it into the others."""
        wave = (
            ripple[..., ripple.shape[2] // 2]
            * np.pad(np.ones(len(ripple) - 2), 1, constant_values=0.5)[:, None]
        )
        left, whole_ripple = (np.tensordot(wave, each, 2) for each in (step + ripple, ripple))
        return np.linalg.norm(left) / np.linalg.norm(whole_ripple)

    assert error(plain) > 4
    assert error(foreseen) < 0.25


@pytest.mark.parametrize("geometry", ["2d", "3d"])
def test_the_aim_does_not_depend_on_the_ranks(geometry, world):
    from mpi4py import MPI

    def aim(communicator):
        with level_of(uniform_plasma(geometry, 0.08), communicator) as level:
            x, _, z = level.decomposition.coordinates()
            density = neutral_density(level) * (z < 1e-3) * (x < 0.7e-3)  # Some ranks have none.
            traced = density + ripple_on(level, 5) * (density > 0)
            assert np.array_equal(aim_of(level, 0 * density, density, density), density)
            return whole(level, aim_of(level, 0 * density, density, traced))

    assert aim(world) == pytest.approx(aim(MPI.COMM_SELF), rel=1e-12, abs=0)
