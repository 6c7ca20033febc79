"""`hpcsim check`, and the warnings that it shares with `run`."""

import numpy as np
import pytest
from scipy import constants
from support import CONFIGS, PROTON, config, launch, level_of, mm, rectangle, settings

from hpcsim import load_case
from hpcsim.geometry import node_counts
from hpcsim.preview.case_preview import preview

COARSE = {"grid.spacing": "0.25 mm"}


def test_the_command_prints_its_estimates_and_draws_without_starting_mpi(tmp_path):
    script = (
        "import sys\nfrom hpcsim.cli.main import main\n"
        "try: main()\nfinally: assert 'mpi4py.MPI' not in sys.modules"
    )
    changes = settings({"electrode.ground.outline.unit": "m"})
    process = launch("-c", script, "check", CONFIGS / "triode_rz.toml", "-o", tmp_path, *changes)
    assert process.returncode == 0, process.stderr
    for words in (
        "12.02 to 16.02",
        "Peak B",
        "Debye length",
        "Child-Langmuir",
        "Memory needed",
        '"ground" lies outside the grid',
    ):
        assert words in process.stdout
    assert [each.name for each in tmp_path.iterdir()] == ["geometry.png"]


@pytest.mark.parametrize("name", ["triode_rz", "triode_3d"])
def test_the_estimates_of_the_triode(name):
    solenoid = [
        {
            "type": "coil",
            "radius": "30 mm",
            "length": "80 mm",
            "current": "1 kA",
            "offset": mm(0, 0, 18),
        }
    ]
    found = preview(load_case(config(name), {"grid.spacing": "0.3 mm", "magnet": solenoid}))
    density = 1200 / np.sqrt(2 * PROTON * 5)
    assert found.debye_length == pytest.approx(np.sqrt(constants.epsilon_0 * 5 / density), rel=1e-4)
    (emission,) = found.emissions
    child = 4 / 9 * constants.epsilon_0 * np.sqrt(2 * PROTON) * 32_020**1.5 / 11.5e-3**2
    assert (emission.gap.puller, emission.gap.aperture) == (
        "puller",
        pytest.approx(4.03e-3, rel=1e-3),
    )
    assert emission.limit == pytest.approx(child, rel=0.01)
    on_axis = constants.mu_0 * 1e3 / np.hypot(0.08, 0.06)
    assert on_axis < found.peak_field[0] < 1.06 * on_axis
    assert found.extents[2] * 1e3 == pytest.approx(np.array([[-20, 20], [-20, 20], [19.02, 39]]))
    assert found.warnings == []


PLATE = rectangle(30, 31, 11, 20)
MISTAKES = {
    "metres": (
        {"electrode.puller.outline.unit": "m"},
        '"puller" lies outside the grid: its z runs from 12020 to 16020 mm',
    ),
    "micrometres": (
        {"electrode.puller.outline.unit": "µm"},
        '"puller" touches no node: it is only 0.04 mm across',
    ),
    "beside": (
        {"electrode.puller.outline.points": rectangle(5, 6, 30, 40)},
        '"puller" touches no node',
    ),
    "foil": ({"electrode.puller.outline.points": rectangle(12.1, 12.2, 4, 20)}, "only as a foil"),
    "short circuit": (
        {"electrode.puller.offset": mm(0, 0, 4)},
        '"puller" and "ground" overlap at different',
    ),
    "buried source": (
        {"beam.0.radius": "7.82 mm"},
        '50% of "protons" starts inside an electrode, in the metal of "plasma"',
    ),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", MISTAKES)
def test_check_and_run_flag_the_same_mistakes(name, world, monkeypatch):
    changes, words = MISTAKES[name]
    case = load_case(config("triode_rz"), COARSE | changes)
    monkeypatch.setattr(node_counts, "_NODES_PER_SLAB", 500)
    (warning,) = preview(case).warnings
    assert words in warning
    with level_of(case.model_dump(by_alias=True, exclude_none=True), world) as level:
        assert level.warnings == [warning]


def triode(changes):
    return preview(load_case(config("triode_rz"), COARSE | changes))


def test_a_waveform_shorts_electrodes_that_start_at_one_potential():
    ramp = {"type": "ramp", "to": "0 V", "rise": "10 ns"}
    puller = {"offset": mm(0, 0, 4), "potential": "-30 kV", "waveform": ramp}
    changes = {f"electrode.puller.{key}": value for key, value in puller.items()}
    warnings = triode(changes | {"time": {"duration": "20 ns", "step": "0.4 ns"}}).warnings
    assert len(warnings) == 2
    assert "overlap" in warnings[0] and "too long for crossing a cell" in warnings[1]


@pytest.mark.parametrize(("unit", "span"), [("mm", None), ("m", "300,000"), ("µm", "0.3")])
def test_a_slip_in_the_unit_of_a_map(unit, span, tmp_path):
    z = np.linspace(-150, 150, 61)
    np.savetxt(tmp_path / "axis.txt", np.column_stack([z, np.exp(-((z / 40) ** 2))]))
    magnet = {"type": "map", "file": str(tmp_path / "axis.txt"), "columns": ["z", "Bz"]}
    found = triode({"magnet": [magnet | {"length_unit": unit, "field_unit": "T"}]})
    assert (
        any(f"spans {span} mm" in each for each in found.warnings) if span else not found.warnings
    )


def test_a_grid_beyond_any_memory_is_flagged_without_counting_it():
    changes = {"grid.spacing": "0.025 mm", "electrode.ground.outline.unit": "m"}
    found = preview(load_case(config("triode_3d"), changes))
    assert found.held_nodes is None
    assert '"ground" lies outside' in found.warnings[0] and "GB of memory" in found.warnings[1]


def test_a_long_grid_keeps_the_gap():
    (emission,) = triode({"grid.z": mm(-2, 12_000), "grid.spacing": "1 mm"}).emissions
    assert (emission.gap.puller, emission.gap.length) == ("puller", pytest.approx(0.0115, abs=1e-3))


def test_a_lens_is_no_extraction_gap():
    assert preview(load_case(config("quadrupole_3d"), {"grid.spacing": "2 mm"})).emissions == []
