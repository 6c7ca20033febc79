import math

import numpy as np
import pytest
from scipy import constants
from scipy.integrate import quad
from support import PROTON, config, converge, everywhere, grid, level_of, protons, volts, whole

from hpcsim import load_case
from hpcsim.fields import poisson
from hpcsim.fields.plasma import plasma_of
from hpcsim.parallel.options import default_options
from hpcsim.simulation.setup.first_guesses import guess_density

pytestmark = pytest.mark.mpi


def sheath(geometry, plasma, wall, charge, world):
    """Return the potential across a sheath for 100 A/m² at 5 eV, and the distance to the wall."""
    across = {"x": (0, 0.08)} if geometry == "2d" else {}
    beam = protons("slit" if across else "sheet", 0.08, energy="5 eV", particles=8, charge=charge)
    tables = {
        "grid": grid(geometry, 0.01, z=(0, 5), **across),
        "boundary": {
            "z_max": volts(wall),
            **({"x_min": "mirror", "x_max": "mirror"} if across else {}),
        },
        "plasma": plasma,
        "beam": [beam | {"current_density": "100 A/m^2"}],
        "solver": {"tolerance": 1e-4},
    }
    potential = everywhere(world, converge(tables, world).snapshot.potential[0, 0])
    return potential, np.linspace(5e-3, 0, len(potential))


def assert_first_integral(drops, from_wall, compensating):
    """Integrate Poisson's equation by quadrature. `compensating` is relative to the beam."""
    density, energy = 100 / np.sqrt(2 * PROTON * 5), 5.0

    def slope(drop):
        beam = 2 * energy * (np.sqrt(1 + drop / energy) - 1)  # The corrected Bohm density.
        others = quad(compensating, 0, drop, points=[1, 10, 30])[0]
        return np.sqrt(2 * density / constants.epsilon_0 * (beam - others))

    chosen = np.flatnonzero(drops > 0.5)[::8]
    depths = [quad(lambda each: 1 / slope(each), drop, drops[-1])[0] for drop in drops[chosen]]
    assert len(chosen) > 15
    assert depths == pytest.approx(from_wall[chosen], abs=1e-6)


@pytest.mark.parametrize("geometry", ["1d", "2d"])
def test_the_sheath_follows_bohms_equation(geometry, world):
    plasma = {"model": "positive", **volts(20), "electron_temperature": "5 eV"}
    potential, from_wall = sheath(geometry, plasma, -180, 1, world)
    assert_first_integral(20 - potential, from_wall, lambda drop: np.exp(-drop / 5))


@pytest.mark.parametrize(
    ("profile", "fast"), [("linear", lambda x: max(1 - x, 0)), ("erf", lambda x: 1 - math.erf(x))]
)
def test_the_sheath_of_a_negative_plasma(profile, fast, world):
    plasma = {
        "model": "negative",
        "wall_potential": "-50 V",
        "fast": {"fraction": 0.5, "energy": "10 eV", "profile": profile},
        "thermal": [
            {"fraction": 0.3, "temperature": "1 eV"},
            {"fraction": 0.2, "temperature": "3 eV"},
        ],
    }
    potential, from_wall = sheath("1d", plasma, 150, -1, world)

    def ions(rise):
        return 0.5 * fast(rise / 10) + 0.3 * np.exp(-rise) + 0.2 * np.exp(-rise / 3)

    assert_first_integral(potential + 50, from_wall, ions)


@pytest.mark.parametrize("charge", [1, -1])
def test_the_plasma_is_neutral_behind_its_source(charge, world):
    """An error of 1% in the density of the ions there would shift the potential by 50 mV."""
    positive = {"model": "positive", **volts(0), "electron_temperature": "5 eV"}
    negative = {"model": "negative", "thermal": [{"fraction": 1, "temperature": "5 eV"}]}
    beam = protons("sheet", energy="5 eV", current_density="100 A/m^2", particles=8, charge=charge)
    tables = {
        "grid": grid("1d", 0.02, z=(-1, 4)),
        "boundary": {"z_max": volts(-100 * charge)},
        "plasma": positive if charge > 0 else negative,
        "beam": [beam],
        "solver": {"tolerance": 1e-4},
    }
    potential = everywhere(world, converge(tables, world).snapshot.potential[0, 0])
    assert np.abs(potential[:60]).max() < 5e-3  # The source is at node 50.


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


@pytest.mark.parametrize(("shift", "overlap"), [(0.8, 2), (1.4, 2), (1.5, 1), (3, 1)])
def test_only_sources_that_overlap_add_their_densities(shift, overlap):
    beam = protons("slit", 1.5, energy="5 eV", current_density="100 A/m^2")
    beams = [beam | {"name": str(x), "x": f"{x} mm"} for x in (-shift, shift)]
    case = load_case(
        config("slit_2d"), {"beam": beams, "boundary.x_min": None, "grid.x.0": "-9 mm"}
    )
    assert plasma_of(case).populations["density"] == pytest.approx(
        overlap * 100 / np.sqrt(10 * PROTON)
    )


@pytest.mark.parametrize(
    ("large_grid", "options"), [(0, {}), (4e6, {"pc_type": "mg"}), (0, {"pc_type": "gamg"})]
)
def test_every_way_to_solve_gives_the_same_potential(large_grid, options, world, monkeypatch):
    """The lean solver of large grids, and assembled matrices, against the usual stencils."""
    tables = config("triode_3d")
    tables["grid"]["spacing"] = "0.75 mm"

    def solved():
        with level_of(tables, world) as level:
            density = guess_density(level.case, level.decomposition)
            reports = [level.poisson.solve(density * share, 1e-9) for share in (1, 0.7)]
            assert not any(report.failure for report in reports)
            return whole(level, level.poisson.potential), reports[-1]

    usual, report = solved()
    assert report.krylov_steps <= 6 * report.newton_steps
    monkeypatch.setattr(poisson, "_LARGE_GRID", large_grid)
    with default_options(options):
        assert solved()[0] == pytest.approx(usual, abs=1e-4)
