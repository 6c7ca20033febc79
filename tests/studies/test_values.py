import pytest
from support import CONFIGS, QUICK

from hpcsim import InputError
from hpcsim.cli.options.durations import parse_duration
from hpcsim.studies.scan import _serpentine_order, plan_scan
from hpcsim.studies.study import read_study
from hpcsim.studies.tables import write_csv
from hpcsim.studies.values import read_bounds, read_values


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1 kV, 2 kV,500 V", ["1 kV", "2 kV", "500 V"]),
        ("1, 2.5 kV", ["1 kV", "2.5 kV"]),
        ('["1 kV", "2 kV"]', ["1 kV", "2 kV"]),
        ("[1 kV, 2 kV]", ["1 kV", "2 kV"]),
        ('[["0 m", "1 m"]]', [["0 m", "1 m"]]),
        ("1000,2000", [1000, 2000]),
        ("H+, Ar8+", ["H+", "Ar8+"]),
        ("-1 kV:-2000 V:3", ["-1 kV", "-1.5 kV", "-2 kV"]),
        ("−0.1:0.2 mm:4", ["-0.1 mm", "0 mm", "0.1 mm", "0.2 mm"]),
        ("1 mm..2 mm:2", ["1 mm", "2 mm"]),
        ("1 mm:2.1 mm:500 um", ["1 mm", "1.5 mm", "2 mm"]),
        ("0.3:0:0.1", [0.3, 0.2, 0.1, 0]),
        ("100:10000:3:log", [100, 1000, 10000]),
    ],
)
def test_lists_and_ranges(text, values):
    assert read_values("key", text) == values


@pytest.mark.parametrize(
    "text",
    [
        "0,5 mm",
        "1 kV,,2 kV",
        "1:2",
        "1:2:1",
        "1 kV:2 mm:3",
        "400:1600:13 A/m^2",
        "-1:1:3:log",
        "[]",
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(text):
    with pytest.raises(InputError):
        read_values("key", text)


def test_bounds():
    assert read_bounds("key", "2 mm:0.1 cm") == (1, 2, "mm")
    assert read_bounds("key", "1:3 kV:5") == read_bounds("key", ["1 kV", "3 kV"]) == (1, 3, "kV")
    with pytest.raises(InputError, match="no bounds"):
        read_bounds("key", "1 kV")


def test_lengths_of_time():
    texts = "90", "90s", "1.5 min", "1:30", "0:01:30", "1m30s", "0.025h"
    assert {parse_duration("flag", text) for text in texts} == {90}
    assert [parse_duration("flag", text) for text in ("1-2", "1-2:30")] == [93_600, 95_400]
    for text in "-5", "soon", "5 kg", "", "nan":
        with pytest.raises(InputError):
            parse_duration("flag", text)


def planned(*vary, **flags):
    return plan_scan(read_study(CONFIGS / "triode_rz.toml", None, vary, **flags), CONFIGS / "none")


def test_products_pairs_and_keys_that_move_together():
    vary = (
        "electrode.ground.potential,boundary.z_max.potential=-29, -31 kV",
        "beam.0.energy=5, 6 eV",
    )
    cases = [point.case for point in planned(*vary).points]
    assert [case.electrodes[2].potential for case in cases] == [-29e3, -29e3, -31e3, -31e3]
    assert all(case.boundary.z_max.potential == case.electrodes[2].potential for case in cases)
    assert [point.case for point in planned(*vary, zip=True).points] == cases[::3]
    assert list(_serpentine_order((2, 3))) == [0, 1, 2, 5, 4, 3]


def test_one_component_of_an_offset():
    assert planned("electrode.puller.offset.z=1 mm").points[0].case.electrodes[1].offset == (
        0,
        0,
        1e-3,
    )
    study = read_study(CONFIGS / "triode_3d.toml", None, ["electrode.puller.offset.2=1 mm"])
    case = study.case_with({"electrode.puller.offset.2": "1 mm"} | QUICK)
    assert case.electrodes[1].offset == pytest.approx((3e-4, 0, 1e-3))
    assert study.base_value("electrode.puller.offset.x") == "0.3 mm"


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        (["beam.0.curent_density=1, 2 A/m^2"], "current_density"),
        (["beam.0.energy=1:2:3"], "has no unit"),
        (["beam.0.energy"], "KEY=VALUES"),
        (["title=a", "title=b"], "twice"),
        ([], "nothing is varied"),
    ],
)
def test_a_mistake_in_every_point_is_bad_input(vary, words):
    with pytest.raises(InputError, match=words):
        planned(*vary)


def test_a_row_is_one_line_and_holds_no_formula(tmp_path):
    cells = "=1+1", "@a", "-a", "-3 kV", -3.0, "a\rb\nc"
    write_csv(tmp_path / "table.csv", [{"=key": cell} for cell in cells])
    assert (tmp_path / "table.csv").read_bytes() == b"'=key\n'=1+1\n'@a\n'-a\n-3 kV\n-3.0\na b c\n"


def test_numbers_that_overflow_are_refused():
    for read, text in (
        (read_bounds, "1 ns:1e999 ns"),
        (read_values, "1 ns:1e999 ns:3"),
        (parse_duration, "9" * 400),
    ):
        with pytest.raises(InputError):
            read("key", text)
