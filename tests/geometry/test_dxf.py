"""Drawings as CAD programs save them, against areas from school geometry."""

import math
import re

import numpy as np
import pytest
import shapely
from cad_files import drawing, lines
from ezdxf.math import rational_bspline_from_arc
from hypothesis import given, settings
from hypothesis import strategies as st
from support import config, rectangle

from hpcsim import InputError, load_case
from hpcsim.formats.cad.regions import enclosed_region
from hpcsim.geometry.reading import read_geometry

SQUARE = rectangle(0, 10, 2, 12)
MIRRORED = {"extrusion": (0, 0, -1)}


def read(path, case="slit_2d", **keys):
    """Return the region in mm, and the warnings."""
    dxf = {"file": str(path), "layer": "part", "unit": "mm", **keys}
    electrode = {"name": "drawn", "potential": "0 V", "dxf": dxf}
    geometry = read_geometry(load_case(config(case), {"electrode": [electrode]}))
    (region,) = geometry.files.values()
    return shapely.transform(region, lambda points: points * 1e3), geometry.warnings


def polylines(*polygons):
    return lambda space: [space.add_lwpolyline(each, close=True) for each in polygons]


def loose(*polygons, **options):
    return lambda space: [lines(space, each, **options) for each in polygons]


def mirrored_arc(space):
    """Its own frame has x reversed, so this is the right half of a circle about (10, 7)."""
    lines(space, [[10, 12], [0, 12], [0, 2], [10, 2]], closed=False)
    space.add_arc((-10, 7), 5, 90, 270, dxfattribs=MIRRORED)


def half_ellipse(space):
    space.add_ellipse((5, 2), (5, 0), 0.4, 0, math.pi)
    space.add_line((0, 2), (10, 2))


def parabola(space):
    space.add_open_spline([(0, 2), (5, 12), (10, 2)], degree=2)
    space.add_line((0, 2), (10, 2))


def rational_spline(space):
    space.add_spline().apply_construction_tool(rational_bspline_from_arc((5, 7), 5, 0, 180))
    space.add_line((0, 7), (10, 7))


def periodic_spline(space):
    """Four parabolas, each of which cuts a third off a corner's triangle."""
    space.add_spline().set_closed([(*corner, 0) for corner in SQUARE], degree=2)


def closed_fitted_spline(space):
    angles = np.arange(60) * math.tau / 60
    space.add_spline(
        np.column_stack([5 + 5 * np.cos(angles), 7 + 5 * np.sin(angles)])
    ).closed = True


def debris(space):
    lines(space, SQUARE, jitter=1e-11)
    space.add_line((0, 2), (0, 2))
    space.add_line((4, 4), (4, 4))
    space.add_line((10, 2), (0, 2))  # Drawn twice.
    space.add_line((2, 12), (7, 12))  # And in part.
    space.add_arc((20, 20), 0.001, 0, 57)
    space.add_arc((10.001, 12), 0.001, 120, 180)
    space.add_text("puller")
    space.add_hatch().paths.add_polyline_path(SQUARE)
    space.add_lwpolyline(rectangle(-5, 20, 1, 30), close=True, dxfattribs={"invisible": 1})
    space.doc.layers.add("old").off()
    lines(space, rectangle(1, 11, 2, 12), layer="old")
    space.doc.layout().add_circle((0, 0), 50, dxfattribs={"layer": "part"})


def blocks(space):
    tooth = space.doc.blocks.new("tooth", base_point=(1, 1))
    tooth.add_lwpolyline([(1, 1, 0), (3, 1, 1), (3, 3, 0), (1, 3, 0)], "xyb", close=True)
    tooth.add_circle((0, 0), 9, dxfattribs={"layer": "notes"})
    comb = space.doc.blocks.new("comb")
    comb.add_blockref("tooth", (0, 0)).grid(size=(1, 3), spacing=(0, 4))
    space.add_blockref("comb", (5, 2), dxfattribs={"xscale": -2, "rotation": -90})
    space.doc.layers.add("old").freeze()
    space.doc.blocks.new("stale").add_circle((0, 0), 9, dxfattribs={"layer": "part"})
    space.add_blockref("stale", (0, 0), dxfattribs={"layer": "old"})


BULGED = [(0, 2, 0), (10, 2, 1), (10, 12, 0), (0, 12, 0)]
ROUNDED, WHOLE = 100 + 12.5 * math.pi, (0, 2, 10, 12)
FRAME = [
    rectangle(0, 10, 2, 4),
    rectangle(0, 10, 10, 12),
    rectangle(0, 2, 3, 11),
    rectangle(8, 10, 3, 11),
]
DRAWINGS = {
    "lines in no order": (loose(SQUARE), 100, WHOLE),
    "ends that nearly meet": (loose(SQUARE, jitter=2e-4), 100, WHOLE),
    "debris": (debris, 100, WHOLE),
    "circle": (lambda space: space.add_circle((5, 7), 5), 25 * math.pi, WHOLE),
    "mirrored circle": (lambda space: space.add_circle((-5, 7), 5, MIRRORED), 25 * math.pi, WHOLE),
    "mirrored arc": (mirrored_arc, ROUNDED, (0, 2, 15, 12)),
    "ellipse": (half_ellipse, 5 * math.pi, (0, 2, 10, 4)),
    "spline": (parabola, 100 / 3, (0, 2, 10, 7)),
    "rational spline": (rational_spline, 12.5 * math.pi, (0, 7, 10, 12)),
    "periodic spline": (periodic_spline, 100 - 4 * 12.5 / 3, WHOLE),
    "closed fitted spline": (closed_fitted_spline, 25 * math.pi, WHOLE),
    "whole turns, rounded up": (
        lambda space: [
            space.add_arc((5, 7), 5, 0, 360.00001),
            space.add_ellipse((5, 7), (2, 0), 0.5, 0, 6.28319),
        ],
        23 * math.pi,
        WHOLE,
    ),
    "bulge": (
        lambda space: space.add_lwpolyline(BULGED, "xyb", close=True),
        ROUNDED,
        (0, 2, 15, 12),
    ),
    "old polyline": (
        lambda space: space.add_polyline2d(BULGED, "xyb", close=True),
        ROUNDED,
        (0, 2, 15, 12),
    ),
    "mirrored bulge": (
        lambda space: space.add_lwpolyline(BULGED, "xyb", close=True, dxfattribs=MIRRORED),
        ROUNDED,
        (-15, 2, 0, 12),
    ),
    "bulge on the closing side": (
        lambda space: space.add_lwpolyline([*SQUARE[:3], (0, 12, -1)], "xyb", close=True),
        200 - ROUNDED,
        WHOLE,
    ),
    "blocks": (blocks, 6 * (4 + math.pi / 2), (5, 2, 7, 24)),
    "overrun": (lambda space: space.add_lwpolyline([*SQUARE, (0, 2), (3, 2)]), 100, WHOLE),
    "overrun from a side": (
        lambda space: space.add_lwpolyline([(4, 2), *SQUARE[1:], (0, 2), (6, 2 + 1e-7)]),
        100,
        WHOLE,
    ),
    "overlap": (loose(SQUARE, rectangle(9.999, 20, 4, 6)), 120, (0, 2, 20, 12)),
    "overlap from a corner": (loose(rectangle(0, 10, 2, 4), rectangle(0, 2, 2, 12)), 36, WHOLE),
    "shared side": (loose(SQUARE, rectangle(10, 20, 2, 12)), 200, (0, 2, 20, 12)),
    "shared corner": (loose(SQUARE, rectangle(10, 20, 2, 4)), 120, (0, 2, 20, 12)),
    "drawn twice": (lambda space: [lines(space, SQUARE), polylines(SQUARE)(space)], 100, WHOLE),
    "hole and island": (loose(SQUARE, rectangle(2, 8, 4, 10), rectangle(4, 6, 6, 8)), 68, WHOLE),
    "notch": (polylines(SQUARE, rectangle(0, 10, 2, 5)), 70, (0, 5, 10, 12)),
    "hole under another part": (
        polylines(SQUARE, rectangle(2, 8, 4, 10), rectangle(5, 20, 5, 6)),
        77,
        (0, 2, 20, 12),
    ),
    "frame of bars": (loose(*FRAME), 64, WHOLE),
    "overrun around a hole": (
        lambda space: [
            space.add_lwpolyline([*SQUARE, (0, 2), (3, 2)]),
            space.add_circle((5, 7), 2),
        ],
        100 - 4 * math.pi,
        WHOLE,
    ),
}


@pytest.mark.parametrize("name", DRAWINGS)
def test_area_and_place(name, tmp_path):
    draw, area, bounds = DRAWINGS[name]
    region, warnings = read(drawing(tmp_path / "part.dxf", draw))
    assert region.area == pytest.approx(area, rel=5e-5)
    assert region.bounds == pytest.approx(bounds, abs=3e-4)
    assert warnings == []


BARS = [*FRAME[:2], rectangle(0, 2, 2, 12), rectangle(8, 10, 2, 12)]
DOUBTS = {  # What is added to the square, the area, and the warning.
    "side drawn once": (
        loose([[10, 4], [12, 4], [12, 6], [10.001, 6]], closed=False),
        104,
        "branch",
    ),
    "edges of a bore": (
        lambda space: [
            lines(space, rectangle(0, 10, -12, -2)),
            *(space.add_line((z, 2), (z, -2)) for z in (0, 10)),
        ],
        240,
        "branch",
    ),
    "speck": (lambda space: space.add_circle((20, 5), 0.001), 100, r"left out, as at \(20.001, 5"),
    "arc of no angle": (lambda space: space.add_arc((5, 7), 2, 90, 90), 100, "starting angle"),
    "hatch alone": (
        lambda space: space.add_hatch().paths.add_polyline_path(rectangle(20, 30, 2, 4)),
        100,
        r"hatch at \(20, 2\)",
    ),
    "wide polyline": (
        lambda space: space.add_lwpolyline(SQUARE, close=True, dxfattribs={"const_width": 2}),
        100,
        "width",
    ),
}


@pytest.mark.parametrize("name", DOUBTS)
def test_what_may_be_meant_otherwise_gives_a_warning(name, tmp_path):
    draw, area, words = DOUBTS[name]
    path = drawing(tmp_path / "part.dxf", lambda space: [lines(space, SQUARE), draw(space)])
    region, (warning,) = read(path)
    assert region.area == pytest.approx(area, rel=5e-5) and re.search(words, warning)


def test_an_opening_between_crossing_lines_is_not_filled_silently(tmp_path):
    _, (warning,) = read(drawing(tmp_path / "part.dxf", loose(*BARS)))
    assert "(5, 7) is taken as metal, but may be an opening" in warning
    assert read(drawing(tmp_path / "part.dxf", polylines(*BARS)))[0].area == pytest.approx(64)


def test_pieces_shorter_than_the_gap_make_a_curve():
    angles = np.arange(2000)[:, None] * math.tau / 2000 + [0, math.tau / 2000]
    sides = np.stack([np.cos(angles), np.sin(angles)], axis=2)
    sides += np.random.default_rng(0).uniform(-1e-6, 1e-6, sides.shape)
    assert enclosed_region(list(sides), gap=0.01)[0].area == pytest.approx(math.pi, rel=1e-5)


def test_lines_that_overshoot_their_corner_are_trimmed_with_a_warning(tmp_path):
    overshooting = [(-0.3, 2), *SQUARE[1:], (0, 1.8)]
    region, warnings = read(drawing(tmp_path / "part.dxf", loose(overshooting, closed=False)))
    assert region.area == pytest.approx(100)
    assert "loose end" in warnings[0]


@pytest.mark.parametrize(
    ("version", "options", "resave"),
    [
        ("R12", {}, None),
        ("R2000", {}, None),
        ("R2018", {"fmt": "bin"}, None),
        ("R2018", {}, lambda text: ("999\nby hand\n" + text).replace("\n", "\r\n").encode()),
        ("R2018", {}, lambda text: text.encode("utf-8-sig")),
        ("R2018", {}, lambda text: text.encode("utf-16")),
        ("R2018", {}, lambda text: text.replace("\n", " \n").encode()),
        ("R2018", {}, lambda text: text.replace("\n", " \r\n").encode("cp1252")),
    ],
)
def test_versions_and_encodings(version, options, resave, tmp_path):
    draw = loose(SQUARE, layer="Zieh-Ölé")
    path = drawing(tmp_path / "PART.DXF", draw, version, **options)
    if resave:
        path.write_bytes(resave(path.read_text("utf-8")))
    assert read(path, layer="ZIEH-ölé")[0].area == pytest.approx(100)


def test_an_old_drawing_names_its_code_page(tmp_path):
    def draw(space):
        space.doc.encoding = "cp1251"
        lines(space, SQUARE, layer="Анод")

    path = drawing(tmp_path / "part.dxf", draw, "R2000")
    assert "Анод".encode("cp1251") in path.read_bytes()
    assert read(path, layer="Анод")[0].area == pytest.approx(100)


def test_the_case_states_the_unit_and_a_layer_may_be_a_number(tmp_path):
    path = drawing(tmp_path / "part.dxf", loose(SQUARE, layer="2"))
    assert read(path, layer=2, unit="in")[0].area == pytest.approx(100 * 25.4**2)


def test_a_wider_gap_is_bridged_on_request(tmp_path):
    path = drawing(tmp_path / "part.dxf", loose([*SQUARE, (0, 2.05)], closed=False))
    assert read(path, gap="0.1 mm")[0].area == pytest.approx(100)


def test_either_half_of_a_section_is_revolved(tmp_path):
    lower = np.multiply(SQUARE, [1, -1])
    for halves in [lower], [SQUARE, lower]:
        region, warnings = read(drawing(tmp_path / "part.dxf", loose(*halves)), "triode_rz")
        assert region.covers(shapely.Polygon(SQUARE).buffer(-1e-6)) and not warnings
    _, warnings = read(drawing(tmp_path / "part.dxf", loose(SQUARE, lower + 1)), "triode_rz")
    assert "below" in warnings[0]


def test_a_hidden_layer_is_read_with_a_warning(tmp_path):
    draw = lambda space: [lines(space, SQUARE), space.doc.layers.add("part").freeze()]  # noqa: E731
    assert "hidden" in read(drawing(tmp_path / "part.dxf", draw))[1][0]


def endless_blocks(space):
    space.doc.blocks.new("again").add_blockref("again", (1, 0))
    space.add_blockref("again", (0, 0))


def countless_blocks(space):
    for level in range(12):
        holder = space.doc.blocks.new(f"level{level + 1}")
        for _ in range(10):
            holder.add_blockref(f"level{level}", (1, 0))
    space.doc.blocks.new("level0").add_circle((0, 0), 1)
    space.add_blockref("level12", (0, 0))


def reference(space):
    lines(space, SQUARE)
    space.doc.add_xref_def("other.dxf", "other")
    space.add_blockref("other", (0, 0))


def block_with_its_own_layer(space):
    space.doc.blocks.new("ring").add_circle((5, 5), 2, {"layer": "contour"})
    space.add_blockref("ring", (0, 0))


GAPPED = [*SQUARE, (0, 2.5)]
TILES = [rectangle(z, z + 1, r, r + 1) for z in range(3) for r in range(3) if (z, r) != (1, 1)]
REFUSED = {
    "gap": (loose(GAPPED, closed=False), r"gap of 0.5 between \(0, 2\) and \(0, 2.5\)"),
    "gap in a hole": (
        lambda space: [lines(space, rectangle(-2, 12, 1, 14)), lines(space, GAPPED, False)],
        "gap of 0.5",
    ),
    "gap beside an overlap": (
        lambda space: [lines(space, rectangle(8, 14, 4, 6)), lines(space, GAPPED, False)],
        "gap of 0.5",
    ),
    "centre line": (
        lambda space: [lines(space, SQUARE), space.add_line((0, 0), (9, 0))],
        r"\(9, 0\).* encloses nothing",
    ),
    "frame or tile": (loose(*TILES), r"whether \(1.5, 1.5\) is metal"),
    "only crumbs": (lambda space: space.add_line((1, 1), (1, 1)), "no area"),
    "only a hatch": (lambda space: space.add_hatch().paths.add_polyline_path(SQUARE), "only HATCH"),
    "filled triangle": (lambda space: [lines(space, SQUARE), space.add_solid(SQUARE[:3])], "SOLID"),
    "upright": (
        lambda space: space.add_circle((0, 0), 1, {"extrusion": (0, 1, 0)}),
        "not parallel",
    ),
    "not a number": (lambda space: space.add_line((math.nan, 1), (1, 1)), "not finite"),
    "wrong layer": (
        lambda space: [lines(space, SQUARE, layer=name) for name in ("parts", "ground")],
        r'no layer "part" \(did you mean "parts"\?\); curves are on the layers "ground", "parts"',
    ),
    "reference": (reference, 'refers to another drawing, "other"'),
    "block": (block_with_its_own_layer, 'keep their own layers; .* "contour"'),
    "endless blocks": (endless_blocks, "over 32 deep"),
    "countless blocks": (countless_blocks, "over 500,000 entities"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_cause(name, tmp_path):
    draw, cause = REFUSED[name]
    with pytest.raises(InputError, match=rf"electrode\.drawn\.dxf: .*{cause}"):
        read(drawing(tmp_path / "part.dxf", draw))


def test_damaged_files_are_refused(tmp_path):
    path = drawing(tmp_path / "part.dxf", loose(SQUARE, rectangle(20, 30, 2, 4)))
    whole = path.read_bytes()
    cut = whole[: whole.rindex(b"  0\nLINE")]
    for content, cause in (
        (cut, "not a whole"),
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        (b"AC1027\0", "DWG"),
        (b"x,y\n1,2", "DXF"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read(path)
    with pytest.raises(InputError, match="cannot be read"):
        read(tmp_path / "absent.dxf")


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.integers(5, 40), st.sampled_from([0, 1e-11, 1e-7, 1e-3]))
def test_any_star_is_recovered_from_its_shuffled_sides(seed, corners, jitter):
    random = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(corners) + random.uniform(0, 0.8, corners)) / corners
    star = random.uniform(3, 9, (corners, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    sides = np.stack([star, np.roll(star, -1, axis=0)], axis=1)
    sides = random.permutation(np.concatenate([sides, sides[:1], sides[:2, [0, 0]]]))
    sides += random.uniform(-jitter, jitter, sides.shape)
    region, _ = enclosed_region([side[:: random.choice([1, -1])] for side in sides], gap=0.01)
    truth = shapely.Polygon(star)
    assert region.symmetric_difference(truth).area <= truth.length * (2 * jitter + 1e-8)
