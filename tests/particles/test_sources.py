import numpy as np
import pytest
from scipy import constants
from support import PROTON, grid, protons, volts

from hpcsim import load_case
from hpcsim.diagnostics.moments import plane_moments
from hpcsim.particles import layout
from hpcsim.particles.collection import with_mirror_images
from hpcsim.particles.sources import Source

COUNT = 20_000
WHOLE, UPPER, LOWER = (-5, 5), (0, 5), (-5, 0)


def launched(geometry, extents, mirrors=(), **beam):
    case = load_case(
        {
            "grid": grid(geometry, 0.5, z=(0, 10), **extents),
            "boundary": {"z_max": volts(0), **dict.fromkeys(mirrors, "mirror")},
            "beam": [protons(size=4, current_density="100 A/m^2", **beam)],
        }
    )
    rays = Source(case.beams[0], case.nodes, COUNT).launch(np.arange(COUNT))
    return case, rays


@pytest.mark.parametrize(
    ("geometry", "extents", "mirrors", "source"),
    [
        ("rz", {"r": UPPER}, [], "disc"),
        ("3d", {"x": WHOLE, "y": WHOLE}, [], "disc"),
        ("3d", {"x": UPPER, "y": WHOLE}, ["x_min"], "disc"),
        ("3d", {"x": WHOLE, "y": LOWER}, ["y_max"], "disc"),
        ("3d", {"x": LOWER, "y": UPPER}, ["x_max", "y_min"], "disc"),
        ("3d", {"x": WHOLE, "y": UPPER}, ["y_min"], "slit"),
        ("2d", {"x": WHOLE}, [], "slit"),
        ("2d", {"x": UPPER}, ["x_min"], "slit"),
    ],
)
def test_current_size_and_thermal_emittance(geometry, extents, mirrors, source):
    case, rays = launched(geometry, extents, mirrors, source=source, transverse_temperature="1 eV")
    for axis in case.nodes.axes if geometry != "rz" else ():
        assert case.nodes.lower[axis] <= rays[:, axis].min()
        assert rays[:, axis].max() <= case.nodes.upper[axis]

    area = np.pi * 4e-3**2 if source == "disc" else 8e-3 * (1 if geometry == "2d" else 0.01)
    rays = with_mirror_images(rays, case.nodes, COUNT)
    assert rays[:, layout.CURRENT].sum() == pytest.approx(100 * area)
    assert case.beams[0].whole_current(case.nodes) == pytest.approx(100 * area)
    assert len(np.unique(rays[:, layout.NUMBER])) == len(rays)

    moments = plane_moments(
        rays[:, :3], rays[:, 3:6], rays[:, layout.SHARE], is_round=geometry == "rz"
    )
    size = 4e-3 / (2 if source == "disc" else np.sqrt(3))
    assert moments["x_rms"] == pytest.approx(size, rel=1e-3)
    # For the disc this is the paper's 0.06529 mm mrad.
    assert moments["emittance_n_x"] == pytest.approx(size * np.sqrt(PROTON) / constants.c, rel=2e-3)


def test_parallel_temperature_adds_half_of_itself_to_the_energy():
    _, rays = launched("rz", {"r": UPPER}, energy="5 eV", parallel_temperature="2 eV")
    energies = rays[:, 5] ** 2 / (2 * PROTON)
    assert energies.min() == pytest.approx(5, rel=1e-6)
    assert np.average(energies, weights=rays[:, layout.SHARE]) == pytest.approx(6, rel=1e-3)
