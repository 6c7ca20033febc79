"""`hpcsim calc`."""

import json
import re
import shlex

import pytest
from support import ROOT
from typer.testing import CliRunner

from hpcsim.calculator.formulas import CALCULATORS
from hpcsim.cli.main import app

MANUAL = (ROOT / "docs/formulas.md").read_text()


def calc(words):
    return CliRunner().invoke(app, ["calc", *shlex.split(words)])


@pytest.mark.parametrize(
    ("words", "line"),
    [
        ("child-langmuir --species H+ --voltage 30kV --gap 10mm", "current_density = 2830.2 A/m^2"),
        ("child --species H- --voltage -30kV --gap '1 cm' --radius 4mm", "current = 142.18 mA"),
        (
            "beam-spreading --mass 181u --charge 20 --voltage 60kV --current 120mA --radius 15mm "
            "--distance 100mm",
            "perveance = 0.015892\nfinal_radius = 20.028 mm\nratio = 1.3352\nF = 1.1885",
        ),
        (
            "beam-potential --species H+ --energy 10keV --current 10mA --beam-radius 10mm "
            "--tube-radius 50mm",
            "potential = 273.9",
        ),
        ("thermal-emittance --species H+ --temperature 11604.5K --radius 4mm", "= 0.06529"),
        ("magnetic-emittance --species Ar8+ --field 1T --radius 4mm", "= 0.1288"),
        ("double-focusing --angle 90deg --radius 400mm", "26.565 deg\nfocal_distance = 800 mm"),
        ("child --species H+ --energy 30keV --gap 10mm", "current_density = 2830.2 A/m^2"),
        ("child --species H+ --voltage 30kV --current-density 2830.2A/m2", "gap = 10 mm"),
        ("electrostatic-dipole --voltage 30kV --radius 200mm", "electric_field = 3e+05 V/m"),
        ("enclosed-fraction --multiple 2", "kv = 0.5\ngaussian = 0.63212"),
        ("beam-energy --species Ar8+ --source-potential 15kV", "energy = 120 keV"),
        ("brightness --current 50mA --emittance '0.2 mm mrad'", "brightness = 1.25 A/mm^2/mrad^2"),
    ],
)
def test_values_with_units(words, line):
    assert line in calc(words).stdout


def test_json_is_in_si_units():
    result = calc("deflector --voltage 30kV --plate-voltage 1500V --length 5cm --gap 2cm --json")
    assert json.loads(result.stdout) == {"angle": pytest.approx(0.125)}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("child-langmiur", 'Did you mean "child-langmuir"'),
        ("quadrupole", "electrostatic-quadrupole, magnetic-quadrupole"),
        ("child-langmuir --voltage 30kV", "needs --species H+ and --gap 1mm"),
        ("child-langmuir --species H+ --voltage 30 --gap 1mm", "--voltage: 30 has no unit"),
        ("child-langmuir --species H+ --voltage 30mA --gap 1mm", "not a unit of voltage"),
        ("child-langmuir --species H+ --voltage 3kV --gap 0mm", "--gap"),
        ("child-langmuir --species Xx+ --voltage 3kV --gap 1mm", 'no element "Xx"'),
        ("child-langmuir --species H+ --mass 1u --voltage 3kV --gap 1mm", "stands in for"),
        ("child-langmuir --mass 1u --charge 0.5 --voltage 3kV --gap 1mm", "no charge state"),
        ("child-langmuir --species H+ --voltage 3kV --gap 1mm --field 1T", "does not use it"),
        ("deflector --voltage 0V --plate-voltage 1V --length 1m --gap 1m", "no finite value"),
        ("beam-energy --species H- --source-potential 30kV", "not accelerated"),
        ("beam-energy --species H+ --voltage 30kV --energy 20keV", "already settle"),
        ("xy-magnet --species H+ --voltage 3kV --energy 2keV --field 1G --length 1m", "already"),
        ("magnetic-dipole --species H+ --voltage 3kV --field 1T --radius 1m", "already settle"),
        ("sheath --density 1e17/m3 --temperature 5eV --wall-drop 9V --mach 0.5", "Bohm"),
        ("sheath --density 1e17/m3 --temperature 5eV --wall-drop 9V --drop 10V", "above"),
        ("gap-lens --entrance-voltage 1kV --exit-voltage -4kV --gap 1cm", "turns back"),
        ("gap-lens --entrance-voltage 1kV --exit-voltage 1kV --gap 1cm", "no lens"),
        ("double --radius 1m --angle 200deg", "no such foci"),
        ("barber --radius 1m --angle 900deg", "full turn"),
        ("barber --radius 1m --angle 90deg --object-distance 0m", "no finite value"),
        ("edge-focusing --radius 1m --edge-angle 120deg", "90 deg or more"),
        (
            "electrostatic-dipole --inner-radius 1m --outer-radius 2m --radius 3m "
            "--inner-potential -1kV --outer-potential 1kV",
            "not between the plates",
        ),
        ("bohm-velocity --mass 40u --temperature 10eV", "needs --charge 1"),
        ("enclosed-fraction --multiple two", "not a plain number"),
        ("barber --radius 1m --angle 90", "has no unit"),
    ],
)
def test_mistakes(words, message):
    result = calc(words)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        ("child-langmuir --species e- --voltage 100kV --gap 1cm", "relativity"),
        ("beam-energy --species e- --voltage 100kV", ""),
        ("solenoid --species H+ --energy 10keV --field 1T --length 200mm", "no thin lens"),
        ("solenoid --species H+ --energy 10keV --field 0.1T --length 50mm", ""),
        ("xy-magnet --species e- --voltage 1kV --field 1mT --length 100mm", "small angles"),
        ("deflector --voltage 30kV --plate-voltage 300V --length 1m --gap 5cm", "hits a plate"),
        ("einzel --voltage -20kV --einzel-voltage 7kV", "may reflect"),
    ],
)
def test_a_formula_warns_where_it_is_rough(words, warning):
    result = calc(words)
    assert result.exit_code == 0
    assert warning in result.stderr if warning else not result.stderr


@pytest.mark.parametrize("name", CALCULATORS)
def test_each_formula_has_help_and_a_documented_example_that_works(name):
    assert name in calc("--help").stdout
    assert "--json" in calc(f"{name} --help").stdout
    examples = re.findall(rf"^hpcsim calc ({name} .*)", MANUAL, re.MULTILINE)
    assert examples
    for words in examples:
        result = calc(words)
        assert result.exit_code == 0, result.stderr
        assert re.fullmatch(r"(\w+ = \S+.*\n)+", result.stdout)
