"""A key changes what it names, or else the user is told."""

import pytest

from hpcsim import load_case

SHEET = {"source": "sheet", "z": "0 mm", "energy": "1 eV", "current_density": "1 A/m2"}
CASE = {
    "grid": {"geometry": "1d", "spacing": "1 mm", "z": ["0 mm", "9 mm"]},
    "boundary": {"z_max": {"potential": "1 kV"}},
    "beam": [SHEET | {"species": "H-"}],
}


@pytest.mark.parametrize("kind", [list, tuple])
@pytest.mark.parametrize(
    ("key", "changed"), [("plane[1].z", 1), ("plane.1.z", 0), ("plane.slit[2].z", 2)]
)
def test_brackets_count_and_a_dot_names(key, changed, kind):
    planes = kind({"name": name, "z": "0 mm"} for name in ("1", "2", "slit[2]"))
    case = load_case(CASE | {"plane": planes}, {key: "5 mm"})
    assert [plane.z for plane in case.planes] == [0.005 * (at == changed) for at in range(3)]


def test_a_script_may_list_its_beams_in_a_tuple():
    case = load_case(CASE | {"beam": (SHEET | {"spectrum": {"H+": 3, "H2+": 1}},)})
    assert [beam.fraction for beam in case.beams] == [0.75, 0.25]


THERMAL = {"model": "negative", "thermal": [{"fraction": 1, "temperature": "1 eV"}]}


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        ({"solver": {"plasma_smoothing": 2}}, "solver.plasma_smoothing"),
        ({"plasma": THERMAL | {"magnetic_cutoff": "5 V"}}, "plasma.magnetic_cutoff"),
        ({"beam": [{"species": "H-", "source": "file", "file": "a", "y": "1 mm"}]}, "beam.H-.y"),
    ],
)
def test_a_key_without_effect_is_named(tables, key):
    (warning,) = load_case(CASE | tables).warnings
    assert warning.startswith(f"{key} has no effect")


def test_keys_that_act_give_no_warning():
    assert load_case(CASE | {"plasma": THERMAL, "solver": {"plasma_smoothing": 2}}).warnings == []
