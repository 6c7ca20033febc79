import numpy as np
import pytest
import shapely
from support import config, electrode, grid, mm, protons, rectangle, volts

from hpcsim import load_case
from hpcsim.geometry.sections import section_outlines
from hpcsim.geometry.views import View, main_views
from hpcsim.simulation.setup.problem import read_problem


def outlines_of(tables, view=None):
    case = load_case(tables)
    solids = read_problem(case).geometry.solids(case.nodes)
    return section_outlines(solids, case.nodes, view or main_views(case)[0])


@pytest.mark.parametrize("name", ["triode_rz", "slit_2d"])
def test_the_section_of_an_outline_is_that_outline(name):
    tables = config(name)
    window = shapely.box(*View().window(load_case(tables).nodes).ravel())
    for table, outline in zip(tables["electrode"], outlines_of(tables), strict=True):
        drawn = shapely.Polygon(np.array(table["outline"]["points"]) * 1e-3) & window
        assert outline.area == pytest.approx(drawn.area, rel=1e-3)
        assert shapely.hausdorff_distance(outline, drawn) < 5e-5


def test_holes_foils_and_solids_off_the_plane():
    shell = [{"sphere": {"radius": mm(radius)}} for radius in (3, 2)]
    tables = {
        "grid": grid("3d", 0.5, x=(-5, 6), y=(-4, 4), z=(-10, 10)),
        "electrode": [
            {"name": "shell", **volts(0), "difference": shell},
            electrode("foil", 0, rectangle(7.0101, 7.0102, 1, 3)),
            {"name": "aside", **volts(0), "box": {"y": mm(3.5, 5)}},
        ],
        "beam": [protons(z=-9)],
    }
    ring, foil, aside = outlines_of(tables, View(1, 1e-3))
    assert ring.area == pytest.approx(np.pi * 5e-6, rel=2e-3)
    assert len(ring.geoms[0].interiors) == 1
    assert np.array(foil.bounds) * 1e3 == pytest.approx([7.01, -(8**0.5), 7.01, 8**0.5], abs=0.05)
    assert aside.is_empty
    assert outlines_of(tables, View(2, 0.0))[2].area == pytest.approx(11e-3 * 0.5e-3, rel=1e-3)
