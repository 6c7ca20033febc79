import numpy as np
import pytest
from scipy import constants
from scipy.integrate import quad
from support import PROTON, config, converge, everywhere, grid, level_of, protons, volts

pytestmark = pytest.mark.mpi


def test_the_sheath_follows_bohms_equation(world):
    """Between a plasma and a wall, against a quadrature of the first integral of that equation."""
    temperature, energy, flux, wall = 5.0, 5.0, 100.0, -200.0
    tables = {
        "grid": grid("2d", 0.02, x=(0, 0.08), z=(0, 5)),
        "boundary": {"x_min": "mirror", "x_max": "mirror", "z_max": volts(wall)},
        "plasma": {"model": "positive", **volts(0), "electron_temperature": "5 eV"},
        "beam": [protons("slit", 0.08, energy="5 eV", current_density="100 A/m^2", particles=8)],
        "solver": {"tolerance": 1e-4},
    }
    potential = everywhere(world, converge(tables, world).snapshot.potential[0, 0])

    def slope(phi):
        ions = 2 * energy * (np.sqrt(1 - phi / energy) - 1)
        electrons = temperature * np.expm1(phi / temperature)
        density = flux / np.sqrt(2 * PROTON * energy)
        return np.sqrt(2 * density / constants.epsilon_0 * (ions + electrons))

    from_wall = np.linspace(5e-3, 0, len(potential))
    in_sheath = potential < -0.1 * temperature
    depths = [quad(lambda phi: 1 / slope(phi), wall, each)[0] for each in potential[in_sheath]]
    assert in_sheath.sum() > 50
    assert depths == pytest.approx(from_wall[in_sheath], abs=0.1 * 0.02e-3)


@pytest.mark.parametrize("guess", [-1e5, 0.0, 20.0, 1e5])
def test_newton_converges_from_any_guess(guess, world):
    tables = config("triode_rz")
    tables["grid"]["spacing"] = "0.2 mm"
    density = 1200 / np.sqrt(2 * 5 * constants.e / (1.007276 * constants.u))
    with level_of(tables, world) as level:
        level.poisson.potential[level.poisson.free] = guess
        r, _, z = level.decomposition.coordinates()
        report = level.poisson.solve(density * (z < 2e-3) + 0 * r, 1e-30)
        assert report.failure is None
        # Deep in the plasma the electrons match the ions, which they do at the plasma potential.
        corner = world.bcast(level.poisson.potential[0, 0, 0])
        assert corner == pytest.approx(20, abs=1e-3)
