import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from stored import NAMES, ODD_BEAM, ODD_PLANE, invoke, stored
from support import config

import hpcsim
from hpcsim.geometry.reading import read_geometry
from hpcsim.geometry.sections import section_outlines
from hpcsim.geometry.views import main_views
from hpcsim.plots import style
from hpcsim.plots.device import device_figure
from hpcsim.plots.gallery import available_pictures

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


def colours_at(figure, *points):
    """Return what is drawn at points (mm) of the first axes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    return [pixels[int(y), int(x)] for x, y in figure.axes[0].transData.transform(points)]


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:this result is from before")
@pytest.mark.parametrize("name", NAMES)
def test_every_axis_has_its_unit(name):
    result = stored(name)
    for kind in available_pictures(result):
        figure = hpcsim.plot(result, kind)
        labels = [
            text for axes in figure.axes for text in (axes.get_xlabel(), axes.get_ylabel()) if text
        ]
        assert labels
        for text in labels:
            assert re.search(r"\(.+\)|^round$|^residual", text), (kind, text)
        if kind in ("trajectories", "meniscus", "phi", "landings") and name != "1d":
            assert figure.axes[0].get_aspect() == 1


def test_a_slice_shows_the_potential_where_it_is_and_in_the_mirror():
    result = stored("3d")
    figure = hpcsim.plot(result, "phi", at={"x": -2e-3})
    image = figure.axes[0].images[0]
    points = (-1.2, 3), (6.2, -1), (19, -4)
    *shown, metal = colours_at(figure, *points, (10.9, -4))
    for (z, y), colour in zip(points, shown, strict=True):
        potential = result.field("phi").at(x=-2e-3, y=1e-3 * abs(y), z=1e-3 * z)
        assert colour == pytest.approx(image.to_rgba(potential / 1e3)[:3], abs=0.02)
    assert metal == pytest.approx(to_rgb(style.METAL), abs=0.01)


def test_the_ellipse_has_the_area_of_the_emittance():
    result = stored("3d")
    figure = hpcsim.plot(result, "phase-space", beam=ODD_BEAM)
    for axes, axis in zip(figure.axes[:2], "xy", strict=True):
        x, slope = axes.lines[0].get_data()
        area = abs(np.sum(x[1:] * slope[:-1] - x[:-1] * slope[1:])) / 2
        emittance = result.summary["planes"][ODD_PLANE][ODD_BEAM][f"emittance_{axis}"]
        assert area == pytest.approx(np.pi * 1e6 * emittance, rel=1e-3)


def test_profiles_add_up_to_the_current():
    result = stored("rz")
    current = 1e3 * result.summary["planes"]["exit"]["protons"]["current"]
    for axes, power in zip(hpcsim.plot(result, "profile").axes, (1, 2, 1), strict=True):
        densities, edges, _ = axes.patches[0].get_data()
        assert densities @ np.diff(edges**power) * np.pi ** (power - 1) == pytest.approx(
            current, rel=1e-3
        )


def test_a_case_is_drawn_without_a_result():
    case = hpcsim.load_case(config("multi_aperture_3d"))
    solids = read_geometry(case).solids(case.nodes)
    sections = {view: section_outlines(solids, case.nodes, view) for view in main_views(case)}
    hole, metal = colours_at(device_figure(case, sections), (2.5, -3), (2.5, -1.5))
    assert (*hole, *metal) == pytest.approx((1, 1, 1, *to_rgb(style.METAL)), abs=0.01)


def test_the_command_writes_each_format(tmp_path):
    path = stored("3d").path
    invoke("plot", path, "-o", tmp_path / "a.png", "--dpi", 40)
    invoke("plot", path, "E", "--at", "z=10 mm", "-o", tmp_path / "b.pdf")
    invoke(
        "plot",
        path,
        "trajectories",
        "Phase_Space",
        "--plane",
        "never",
        "--format",
        "svg",
        "-o",
        tmp_path,
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "b.pdf").read_bytes().startswith(b"%PDF")
    for name in "trajectories", "phase-space":
        assert ElementTree.parse(tmp_path / f"{name}.svg").getroot().tag.endswith("svg")
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.filterwarnings("default")
def test_an_old_result_gets_all_its_pictures(tmp_path):
    outcome = invoke("plot", stored("version-1").path, "-o", tmp_path, "--dpi", 30)
    assert sorted(path.stem for path in tmp_path.iterdir()) == sorted(
        available_pictures(stored("version-1"))
    )
    assert outcome.output.count("warning: this result is from before") == 1


@pytest.mark.parametrize(
    ("name", "words", "message"),
    [
        ("3d", ("envelop",), 'Did you mean "envelope"'),
        ("3d", ("meniscus",), "no plasma"),
        ("3d", ("phi", "--at", "y=9 mm"), "off the grid"),
        ("3d", ("phi", "--at", "9 mm"), "names no axis"),
        ("rz", ("phi", "--at", "z=9 mm"), "only one slice"),
        ("rz", ("--format", "jpg"), "png, svg or pdf"),
        ("rz", ("--beam", "proton"), 'Did you mean "protons"'),
        ("rz", ("--plane", "50 mm"), "off the grid"),
        ("rz", ("phi", "E", "-o", "both.png"), "several pictures"),
    ],
)
def test_mistakes(name, words, message, tmp_path):
    assert message in invoke("plot", stored(name).path, "-o", tmp_path, *words, status=2).output
    assert not list(tmp_path.iterdir())
