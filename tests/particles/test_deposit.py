import numpy as np
import pytest
from support import PROTON, grid, nodes, protons, vacuum, volts, whole

pytestmark = pytest.mark.mpi

FLUX = 50.0  # A/m²
LAYOUTS = {
    "rz": ({"r": (0, 5)}, {}, "disc"),
    "2d": ({"x": (-5, 5)}, {}, "slit"),
    "2d, halved": ({"x": (-5, 0)}, {"x_max": "mirror"}, "slit"),
    "3d": ({"x": (-5, 5), "y": (0, 2)}, {}, "slit"),
}


def density_of(layout, energy, end_potential, world):
    across, faces, source = LAYOUTS[layout]
    rays = 200_000 if layout == "3d" else 4000
    beam = protons(
        source, 5, energy=f"{energy} eV", current_density=f"{FLUX} A/m^2", particles=rays
    )
    tables = {
        "grid": grid(layout[:2], 0.5, z=(0, 20), **across),
        "boundary": {"z_min": volts(0), "z_max": volts(end_potential), **faces},
        "beam": [beam],
    }
    with vacuum(tables, world) as level:
        trace = level.trace_rays()
        return whole(level, trace.charge_density), nodes(level)[2]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_uniform_beam_is_flat_at_every_node(layout, world):
    density, _ = density_of(layout, 1000, 0, world)
    # Rays evenly spaced along a line are a midpoint rule; over an area, a lattice rule.
    tolerance = 2e-3 if layout == "3d" else 1e-5
    assert density == pytest.approx(FLUX / np.sqrt(2 * PROTON * 1000), rel=tolerance)


@pytest.mark.parametrize("layout", ["rz", "2d", "3d"])
def test_density_is_flux_over_speed_under_acceleration(layout, world):
    """From 5 eV to 10 keV, where the speed grows sevenfold within the first cell."""
    energy, field, spacing = 5.0, 1e4 / 0.02, 0.5e-3
    density, z = density_of(layout, energy, -1e4, world)

    def twice_integrated(z):  # Of 1/v from the source, where it starts as zero.
        gain, scale = energy + field * np.maximum(z, 0), 1 / np.sqrt(2 * PROTON)
        return scale * (
            4 / 3 * (gain**1.5 - energy**1.5) / field**2
            - 2 * energy**0.5 * np.maximum(z, 0) / field
        )

    # The mean of J/v under a node's linear weight is a second difference of that.
    below, here, above = (twice_integrated(z + step) for step in (-spacing, 0, spacing))
    exact = FLUX * (below - 2 * here + above) / spacing**2
    exact[..., 0] *= 2
    tolerance = 2e-3 if layout == "3d" else 2e-5
    assert density[..., :-1] == pytest.approx(exact[..., :-1], rel=tolerance)
    pointwise = FLUX / np.sqrt(2 * PROTON * (energy + field * z))
    assert density[..., 8:] == pytest.approx(pointwise[..., 8:], rel=1e-2)
