"""Field maps, laid out as other programs save them."""

import re

import numpy as np
import pytest
from sample_files import (
    COMSOL,
    HALF_PLANE,
    MAPS_IN_SPACE,
    OPERA,
    SF7,
    SPACE,
    T7,
    in_half_plane,
    in_space,
    linear,
    nodes,
    round_wave,
    text,
)

from hpcsim import InputError
from hpcsim.formats import read_field_map

SI = {"length_unit": "m", "field_unit": "T"}


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        path = tmp_path / "map"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_field_map(path, **options)

    return from_content


def assert_is(field_map, axes, field, tolerance=1e-8):
    assert np.concatenate(field_map.axes) == pytest.approx(np.concatenate(axes), abs=tolerance)
    values = field_map.values.reshape(-1, len(axes))
    assert values == pytest.approx(field(nodes(*axes)), abs=tolerance)


@pytest.mark.parametrize("name", MAPS_IN_SPACE)
def test_a_file_that_states_everything_needs_nothing_more(read, name):
    field_map = read(MAPS_IN_SPACE[name])
    assert_is(field_map, SPACE, linear)
    assert (field_map.coordinates, field_map.warnings) == ("xyz", ())


@pytest.mark.parametrize(
    "content",
    [
        T7,
        SF7.format("Magnetic")
        + in_half_plane(1, 2, 3, 4, 5)
        + "\nFile A.T7 has the field.\n R1 = 1",
        "% Length unit: cm\n% r  z  mf.Br (G)  mf.Bz (G)  mf.Bphi (G)\n" + in_half_plane(0),
    ],
    ids=["t7", "sf7", "comsol"],
)
def test_round_maps(read, content):
    field_map = read(content)
    assert_is(field_map, HALF_PLANE, round_wave)
    assert (field_map.coordinates, field_map.warnings) == ("rz", ())


@pytest.mark.parametrize(
    ("header", "needed"),
    [
        ("", {"columns": ["x", "y", "z", "Bx", "By", "Bz"], **SI}),
        (f"{COMSOL}% x y z VectorX VectorY VectorZ\n", SI),
        (OPERA.format("LENGU", "FLUXU"), SI),
        ("3 2 4\n1 X\n2 Y\n3 Z\n4 BX\n5 BY\n6 BZ\n0 [METRE]\n", {"field_unit": "T"}),
        ("x y z Bx[T] By[T] Bz[T]\n", {"length_unit": "m"}),
        ("a[m] b[m] c[m] d[T] f[T] g[T]\n", {"columns": ["x", "y", "z", "Bx", "By", "Bz"]}),
    ],
)
def test_just_what_the_file_leaves_out_is_demanded(read, header, needed):
    with pytest.raises(InputError) as caught:
        read(header + in_space())
    assert {key for key in ("columns", *SI) if f"{key} =" in caught.value.fix} == set(needed)
    assert_is(read(header + in_space(), **needed), SPACE, linear)


def test_a_line_along_the_axis_is_a_table_on_the_axis(read):
    field_map = read("x y z Bx By Bz\n0 1e-17 0 0 1e-9 2\n0 0 1 0 0 3", **SI)
    assert field_map.coordinates == "z"
    assert [*field_map.axes[0], *field_map.values[:, 0]] == [0, 1, 2, 3]


def test_rows_in_any_order_with_jitter_and_repeats(read):
    random = np.random.default_rng(0)
    points = random.permutation(nodes(*HALF_PLANE))
    shaken = points + random.uniform(-4e-5, 4e-5, points.shape)  # 2% of the radial step.
    assert_is(
        read("r z Br Bz\n" + text(shaken, round_wave(points)), **SI), HALF_PLANE, round_wave, 4e-5
    )
    assert_is(read(MAPS_IN_SPACE["opera"] + in_space()), SPACE, linear)


def test_steps_may_differ_by_any_factor(read):
    z = np.append(0, np.geomspace(1e-6, 1, 30))
    assert read("z [m],Bz [T]\n" + text(z, 1 + z, between=",")).axes[0] == pytest.approx(z)


@pytest.mark.parametrize("as_nan", [False, True])
def test_missing_nodes_are_interpolated_inside_and_left_out_at_the_rim(read, as_nan):
    axes = [np.linspace(-0.03, 0.03, 7)] * 3
    points = nodes(*axes)
    is_outside, values = np.linalg.norm(points, axis=1) > 0.0301, linear(points)
    is_missing = is_outside | (np.abs(points - [0, 0.01, 0]).max(axis=1) < 1e-9)
    rows = np.column_stack([points, np.where(is_missing[:, None], np.nan, values)])
    field_map = read("x y z Bx By Bz\n" + text(rows if as_nan else rows[~is_missing]), **SI)
    values[is_outside] = np.nan
    assert field_map.values.reshape(-1, 3) == pytest.approx(values, nan_ok=True)
    assert field_map.warnings == (
        "221 of its 343 nodes are missing: 1 between others are interpolated "
        "and 220 at its rim are 0",
    )


def test_gaps_on_the_axis_are_filled_from_beside_it(read):
    points = nodes(*HALF_PLANE)
    values = np.where(points[:, :1], round_wave(points), np.nan)
    field_map = read("r z Br Bz\n" + text(points, values), **SI)
    assert_is(field_map, HALF_PLANE, round_wave, 0.1 * (50 * 0.002) ** 2 / 3)  # I₀ ≈ 1 + x²/4


def test_a_fine_grid_within_a_coarse_one_leaves_no_gaps(read):
    coarse = nodes(*[np.linspace(-0.04, 0.04, 5)] * 3)
    points = np.vstack([coarse, 0.3 * coarse])
    field_map = read("x y z Bx By Bz\n" + text(points, linear(points)), **SI)
    assert_is(field_map, field_map.axes, linear)


def test_rows_far_from_their_lines_are_told_of(read):
    points = nodes(*HALF_PLANE)
    points[::2, 1] += 8e-4
    field_map = read("r z Br Bz\n" + text(points, round_wave(points)), **SI)
    assert field_map.warnings == ("its rows were moved onto a grid, by up to 8% of a step",)


def test_scattered_nodes_are_put_on_a_grid(read):
    points = np.random.default_rng(1).uniform(-0.01, 0.01, (300, 3)) * [1, 1, 5]
    field_map = read("X,Y,Z,Bx,By,Bz\n" + 2 * text(points, linear(points), between=","), **SI)
    values = field_map.values.reshape(-1, 3)
    is_known = ~np.isnan(values[:, 0])
    assert is_known.mean() > 0.6
    assert values[is_known] == pytest.approx(linear(nodes(*field_map.axes))[is_known], abs=1e-5)
    (warning,) = field_map.warnings
    assert "300 nodes lie on no grid" in warning


@pytest.mark.parametrize("factor", [1e-3, -1, 2])
def test_a_wrong_radial_field_is_found_by_its_divergence(read, factor):
    points = nodes(*HALF_PLANE)
    (warning,) = read("r z Br Bz\n" + text(points, round_wave(points) * [factor, 1]), **SI).warnings
    ratio = re.match(r"div B .* Br is (\S+) times", warning)[1]
    assert float(ratio) == pytest.approx(factor, rel=0.02)


def test_divergence_in_space_and_no_alarm_from_noise(read):
    points = nodes(*[np.linspace(-0.02, 0.02, 17)] * 3)
    noise = np.random.default_rng(2).normal(0, 2e-4, points.shape)
    for values, count in (linear(points) * [-1, 1, 1], 1), (linear(points), 0), ([0, 0.2, 0], 0):
        assert len(read("x y z Bx By Bz\n" + text(points, values + noise), **SI).warnings) == count


def test_what_is_left_out_or_cut_short_is_told(read):
    assert "Bphi" in read("r z Br Bz Bphi\n" + in_half_plane(100), **SI).warnings[0]
    short = "".join(MAPS_IN_SPACE["opera"].splitlines(keepends=True)[:-8])
    assert "promises 24 rows, but there are 16" in read(short).warnings[0]


ROUND = {"columns": ["r", "z", "Br", "Bz"]}
REFUSED = [
    (MAPS_IN_SPACE["cst"], {"length_unit": "mm"}, 'are in "in", but length_unit is "mm"'),
    (MAPS_IN_SPACE["opera"], {"field_unit": "G"}, 'are in "TESLA", but field_unit'),
    (MAPS_IN_SPACE["ansys"], {"length_unit": "mm"}, 'are in "m"'),
    ("mm;mT\n0;1\n1;1", {"columns": ["z", "Bz"], **SI}, 'are in "mm"'),
    (MAPS_IN_SPACE["cst"].replace("B", "H").replace("Vs/m^2", "A/m"), {}, "field strength H"),
    (MAPS_IN_SPACE["cst"].replace("Vs/m^2", "V/m"), {}, "is no magnetic field"),
    (MAPS_IN_SPACE["cst complex"].replace(";0\n", ";1\n"), {}, "not static"),
    (MAPS_IN_SPACE["ansys"].replace("B", "E"), {}, "an electric field"),
    (MAPS_IN_SPACE["ansys"].replace("Vector", "Complex Vector"), {}, "complex"),
    ('X, Y, Z, Scalar data "VOLTAGE"\n0 0 0 Nan\n0 0 1 2', {}, "a voltage"),
    ('X, Y, Z, Scalar data "Mag_B"\n0 0 0 1\n0 0 1 2', {}, "only the magnitude"),
    ("R Z Er Ez\n" + in_half_plane(), ROUND | SI, "an electric field, not Br"),
    (SF7.format("Electric") + in_half_plane(1, 2, 3, 4, 5), {}, "electric fields"),
    ("0 1 1\n175.7\n0 1 1\n" + "1 2 3 4\n" * 4, {}, "RF field"),
    (T7.rsplit("\n", 2)[0], {}, "promises 102 rows"),
    (f"{COMSOL}% Grid\n0 1\n0 1\n% Data\n1 2", {}, "Spreadsheet"),
    (f"{COMSOL}% z Bz\n0 1+2i\n1 1-2e-3i", {}, "complex"),
    ("x y z By\n" + text(nodes(*SPACE), np.ones(24)), SI, "no whole map"),
    ("z Bz Bz\n0 1 2\n1 1 2", SI, "2 columns of Bz"),
    ("X Z BX BZ\n" + in_half_plane(), SI, "may be round, or may be planar"),
    ("r z Br Bz\n1 0 0 1\n1 1 0 1", SI, "not the axis"),
    ("z r Bz Br\n" + in_half_plane(), ROUND | SI, "another order"),
    ("z Bz\n0 1\n1 2\n0 3\n-1 1", SI, "lines 2 and 4 give different fields"),
    ("z Bz\n0 1\n1 2\n1.000001 3\n2 1", SI, "lines 3 and 4"),
    ("z Bz\n0 nan\n1 nan", SI, "no row has a number"),
    ("z Bz\n0 1e300\n1 1", SI, "exceeds"),
    ("r z Br Bz\n" + text(*[np.arange(50) ** 0.5] * 4), SI, "slanting line"),
    (b"PK\x03\x04", {}, "spreadsheet"),
    (b"\0\1\2" * 9, {}, "not a text file"),
    ("1 " * 60_000, {}, "longer than the limit"),
    ("title\n" * 10_001 + "0 1\n1 1", {}, "first 10,000 lines"),
]


@pytest.mark.parametrize(("content", "options", "words"), REFUSED, ids=[w for *_, w in REFUSED])
def test_maps_that_are_refused(read, content, options, words):
    with pytest.raises(InputError, match=words):
        read(content, **options)


def test_a_folder_is_no_map(tmp_path):
    with pytest.raises(InputError, match="not a file"):
        read_field_map(tmp_path)


@pytest.mark.validation
def test_a_large_map_takes_little_more_memory_than_its_numbers(tmp_path):
    import tracemalloc

    axis = np.arange(70)
    rows = "".join(f"{{0}} {y} {z} {y} {{0}} 1\n" for y in axis for z in axis)
    with (tmp_path / "map").open("w") as file:
        file.writelines(["x y z Bx By Bz\n", *map(rows.format, axis)])
    tracemalloc.start()
    field_map = read_field_map(tmp_path / "map", **SI)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(field_map.values[7, 8, 9]) == [8, 7, 1]
    assert peak < 4 * 8 * 6 * len(axis) ** 3
