import json

import pytest
from support import CONFIGS, config, electrode, rectangle

from hpcsim import InputError, load_case
from hpcsim.case.overrides import parse_override

BOW_TIE = [[0, 5], [2, 7], [2, 5], [0, 7]]
COIL = {"type": "coil", "radius": "2 cm", "length": "1 cm", "current": "1 kA"}
MAGNET = [{"type": "uniform", "field": ["0 T", "1 mT", "0 T"]}]


@pytest.mark.parametrize(
    ("name", "overrides", "key", "words"),
    [
        ("triode_rz", {"grid.spaceing": "1 mm"}, "grid.spaceing", 'Did you mean "spacing"'),
        ("triode_rz", {"electrodes": []}, "electrodes", 'Did you mean "electrode"'),
        ("triode_rz", {"grid.geometry": "cyl"}, "grid.geometry", "'rz'"),
        ("triode_rz", {"grid.spacing": "-1 mm"}, "grid.spacing", "above 0"),
        ("triode_rz", {"grid.spacing": "0.05 m"}, "grid.spacing", "less than two cells"),
        ("triode_rz", {"grid.z": ["3 mm", "1 mm"]}, "grid.z", "[lower, upper]"),
        ("triode_rz", {"grid.z": ["3 mm"]}, "grid.z[1]", "missing"),
        ("triode_rz", {"grid.x": ["0 m", "1 m"]}, "grid.x", "has no x axis"),
        ("triode_rz", {"grid.r.0": "-1 mm"}, "grid.r", "negative"),
        ("triode_rz", {"boundary.x_min": "mirror"}, "boundary.x_min", "r_min, r_max"),
        ("triode_rz", {"boundary.r_max": "open"}, "boundary.r_max", '"mirror"'),
        ("triode_rz", {"boundary.r_max.potental": "0 V"}, "boundary.r_max.potental", "potential"),
        ("triode_rz", {"boundary.z_max.gradient": "0 V/m"}, "boundary.z_max", "exactly one"),
        ("triode_rz", {"boundary.r_min.potential": "0 V"}, "boundary.r_min", "the axis"),
        ("triode_rz", {"electrode": [], "boundary": {}}, "boundary", "nothing fixes"),
        ("triode_rz", {"electrode.1.potential": -32000}, "electrode.puller.potential", '"-32000 V"'),
        ("triode_rz", {"electrode.1.name": "plasma"}, "electrode.plasma.name", "2 electrodes"),
        ("triode_rz", {"electrode.1.outline.unit": "V"}, "electrode.puller.outline.unit", "length"),
        ("triode_rz", {"electrode.0.outline.points": BOW_TIE}, "electrode.plasma.outline.points", "(1, 6)"),
        ("triode_rz", {"electrode.0.outline.points": rectangle(0, 0, 1, 2)}, "electrode.plasma.outline.points", "one line"),
        ("triode_rz", {"electrode.0.outline.points.1.0": "1 mm"}, "electrode.plasma.outline.points[1][0]", "plain number"),
        ("triode_rz", {"electrode": [electrode("a", 0, rectangle(0, 1, -2, -1))]}, "electrode.a.outline.points", "[z, r]"),
        ("triode_rz", {"electrode.1.offset": ["1 mm", "0 m", "0 m"]}, "electrode.puller", '"3d"'),
        ("triode_rz", {"magnet": MAGNET}, "magnet[0]", "transverse"),
        ("triode_rz", {"magnet": [{"type": "solenoid"}]}, "magnet[0].type", "coil"),
        ("triode_rz", {"magnet": [{"field": "1 T"}]}, "magnet[0].type", "missing"),
        ("triode_rz", {"magnet": [COIL | {"offset": ["1 mm", "0 m", "0 m"]}]}, "magnet[0]", "this coil breaks"),
        ("triode_rz", {"magnet": [COIL | {"name": "lens", "lenght": "1 m"}]}, "magnet.lens.lenght", '"length"'),
        ("slit_2d", {"magnet": [COIL]}, "magnet[0]", "2d geometry"),
        ("ecr_rz", {"magnet.0.columns": ["z", "B"]}, "magnet.solenoid.columns", "z, Bz"),
        ("ecr_rz", {"beam.0.spectrum": {"Ar8+": "3 %"}}, "beam[0].spectrum", "weight"),
        ("ecr_rz", {"beam.0.spectrum": {"Ar19+": 1}}, "beam.Ar19+", "only 18 electrons"),
        ("ecr_rz", {"compensation.0.factor": 0.5}, "compensation[0]", "both given"),
        ("ecr_rz", {"compensation.0.x": ["0 m", "1 m"]}, "compensation[0].x", "no x axis"),
        ("hminus_rz", {"beam.0.charge": 1}, "beam.H-.charge", "positive beam"),
        ("hminus_rz", {"plasma.fast.fraction": 0.3}, "plasma", "add up to 0.8"),
        ("hminus_rz", {"plasma.potential": "0 V"}, "plasma.potential", '"wall_potential"'),
        ("pierce_gun_rz", {"beam.0.electrode": "catode"}, "beam.electrons.electrode", '"cathode"'),
        ("pierce_gun_rz", {"electrode.0.sphere": {"radius": "1 mm"}}, "electrode.cathode", "both given"),
        ("pierce_gun_rz", {"electrode.0.rotation": ["5°", "0°", "0°"]}, "electrode.cathode", "off the axis"),
        ("multi_aperture_3d", {"electrode.0.difference.1.repeat.0.count": 10**6}, "electrode.screen.difference[1]", "100,000 parts"),
        ("multi_aperture_3d", {"electrode.0.difference.1.cylinder.r": "1 mm"}, "electrode.screen.difference[1].cylinder.r", "radius, z"),
        ("quadrupole_3d", {"beam.0.emittance_x": "1 mm mrad"}, "beam.protons", "both given"),
        ("quadrupole_3d", {"beam.0.beta_x": "0.3 mrad"}, "beam.protons.beta_x", "mm/mrad"),
        ("triode_rz", {"beam.0.direction": [0.1, 0, 1]}, "beam.protons.direction", '"3d"'),
        ("triode_3d", {"beam.0.direction": [0.1, 0, 1]}, "beam.protons.radius", "z_min"),
        ("triode_rz", {"boundary.z_min.potential": "0 V"}, "boundary.z_min", '"20 V"'),
        ("triode_rz", {"beam.0.source": "disk"}, "beam.protons.source", '"disc"'),
        ("triode_rz", {"beam.0.charge": -1}, "beam.protons.charge", "negative beam"),
        ("triode_rz", {"beam.0.charge": 0}, "beam.protons.charge", "neutral"),
        ("triode_rz", {"beam.0.charge": 1.5}, "beam.protons.charge", "whole number"),
        ("triode_rz", {"beam.0.species": "H+"}, "beam.protons", "one or the other"),
        ("triode_rz", {"beam.0.current": "1 mA"}, "beam.protons", "both given"),
        ("triode_rz", {"beam.0.energy": "0 eV"}, "beam.protons.energy", "above 0"),
        ("triode_rz", {"beam.0.particles": 0}, "beam.protons.particles", "above 0"),
        ("triode_rz", {"beam.0.source": "slit"}, "beam.protons", "half_width"),
        ("triode_rz", {"beam.0.radius": "13 mm"}, "beam.protons.radius", "r_max"),
        ("triode_rz", {"beam.0.z": "-3 mm"}, "beam.protons.z", "from -2 mm to 38 mm"),
        ("triode_3d", {"grid.y.0": "0 mm"}, "beam.protons.radius", '"mirror"'),
        ("triode_rz", {"plane.exit.z": "37 m"}, "plane.exit.z", "outside the grid"),
        ("triode_rz", {"beam": {"name": "x"}}, "beam", "[[double]]"),
        ("triode_rz", {"beam.proton.z": "0 mm"}, "beam.proton.z", 'Did you mean "protons"'),
        ("triode_rz", {"grid.spacing.unit": "mm"}, "grid.spacing.unit", "has no key"),
    ],
)  # fmt: skip
def test_a_mistake_is_named_with_its_fix(name, overrides, key, words):
    with pytest.raises(InputError) as caught:
        load_case(config(name), overrides)
    assert caught.value.key == key
    assert words in str(caught.value)
    assert caught.value.cause and caught.value.fix


def test_a_misspelt_key_is_blamed_before_the_missing_one():
    tables = config("triode_rz")
    tables["plasma"]["electron_temp"] = tables["plasma"].pop("electron_temperature")
    with pytest.raises(InputError, match='Did you mean "electron_temperature"'):
        load_case(tables)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_as_saved(tmp_path, encoding, newline):
    text = (CONFIGS / "triode_rz.toml").read_text().replace("0.05 mm", "50 µm")
    (tmp_path / "case.TOML").write_text(text, encoding=encoding, newline=newline)
    assert load_case(tmp_path / "case.TOML").nodes.shape == (241, 1, 801)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"[grid]\nspacing = 0.1 mm", "line 2"),
        (b"\x89HDF\r\n\x1a\n\0\0", "not a text"),
        (None, "No such file"),
    ],
)
def test_files_that_are_no_case(tmp_path, content, words):
    if content:
        (tmp_path / "case.toml").write_bytes(content)
    with pytest.raises(InputError, match=words):
        load_case(tmp_path / "case.toml")


# The other files are beamlines.
CASES = [path for path in sorted(CONFIGS.glob("*.toml")) if "[grid]" in path.read_text("utf-8")]


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_the_resolved_case_reads_back(path):
    case = load_case(path)
    assert load_case(json.loads(case.resolved())).resolved() == case.resolved()


def test_overrides_from_the_shell():
    assignments = ["grid.spacing=0.1 mm", 'title="a=b"', "beam[0].particles=7", "plane.exit.z=1 cm"]
    case = load_case(config("triode_rz"), dict(map(parse_override, assignments)))
    found = case.grid.spacing, case.title, case.beams[0].particles, case.planes[0].z
    assert found == (pytest.approx(1e-4), "a=b", 7, pytest.approx(0.01))
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_override("grid.spacing")


def test_the_spacing_shrinks_to_fit_whole_cells():
    nodes = load_case(config("triode_rz"), {"grid.spacing": "0.3 mm"}).nodes
    assert nodes.shape == (41, 1, 135)
    assert nodes.spacing[[0, 2]] == pytest.approx([0.3e-3, 40e-3 / 134])


def test_an_override_sets_one_component_of_a_vector_that_the_case_lacks():
    case = load_case(config("triode_rz"), {"electrode.puller.offset.z": "1 mm"})
    assert case.electrodes[1].offset == (0, 0, 1e-3)
