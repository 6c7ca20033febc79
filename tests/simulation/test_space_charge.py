"""Self-consistent beams against the paper's closed solutions."""

import numpy as np
import pytest
from support import at_exit, converge, electrode, everywhere, grid, protons, rectangle, volts

pytestmark = pytest.mark.mpi

QUARTER = {"x_min": "mirror", "y_min": "mirror"}


@pytest.mark.parametrize("geometry", ["rz", "3d"])
def test_a_beam_in_a_tube_has_273_9_volts_on_its_axis(geometry, world):
    """10 mA of 10 keV protons. A million times the energy and the mass keep the beam rigid."""
    across = {"r": (0, 52)} if geometry == "rz" else {"x": (0, 52), "y": (0, 52)}
    beam = protons(size=10, current="10 mA", energy="10 GeV", mass="1007276 u", particles=8000)
    tables = {
        "grid": grid(geometry, 0.5, z=(0, 4), **across),
        "boundary": QUARTER if geometry == "3d" else {},
        "electrode": [electrode("tube", 0, rectangle(-1, 5, 50, 80))],
        "beam": [beam],
    }
    on_axis = world.bcast(converge(tables, world).snapshot.potential[0, 0])
    assert on_axis == pytest.approx(273.9, rel=1e-3)


def test_the_tantalum_beam_spreads_to_20_03_mm(world):
    """120 mA of Ta-181 20+ at 60 kV, from a radius of 15 mm over 100 mm.

    The formula holds for a slender beam, whose field is radial and whose speed is constant. The
    paper's beam is not, so it is drawn out: K falls by 10⁴ and the drift grows a hundredfold,
    which leaves the radius as it is.
    """
    beam = protons(size=15, current="0.012 mA", energy="1.2 MeV", mass="180.937 u", charge=20)
    tables = {
        "grid": grid("rz", 1.0, r=(0, 24), z=(0, 10_000)),
        "boundary": {"r_max": volts(0)},
        "beam": [beam | {"particles": 600}],
        "plane": [{"name": "exit", "z": "10 m"}],
    }
    radius = 2 * at_exit(converge(tables, world))["x_rms"]
    assert radius == pytest.approx(20.03e-3, rel=1e-3)


def test_the_papers_own_tantalum_beam_is_near_the_formula(world):
    """Here the beam's potential is a few percent of its energy, and smooths out along z."""
    beam = protons(size=15, current="120 mA", energy="1.2 MeV", mass="180.937 u", charge=20)
    tables = {
        "grid": grid("rz", 0.5, r=(0, 25), z=(0, 130)),
        "boundary": {"r_max": volts(0)},
        "beam": [beam | {"particles": 2000}],
        "plane": [{"name": "exit", "z": "100 mm"}],
    }
    outcome = converge(tables, world)
    positions = everywhere(world, outcome.snapshot.particles["exit", "protons"].positions)
    edge = np.hypot(positions[:, 0], positions[:, 1]).max()
    assert edge == pytest.approx(20.03e-3, rel=0.01)
