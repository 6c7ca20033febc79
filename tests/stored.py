"""Small results of every kind, each made once for all tests that read, draw or export them."""

import tempfile
from functools import cache
from pathlib import Path

from support import QUICK, config, electrode, grid, mm, protons, rectangle, volts
from typer.testing import CliRunner

import hpcsim
from hpcsim.cli.main import app

VERSION_1 = Path(__file__).parent / "results" / "version-1.h5"
ODD_BEAM, ODD_PLANE = "_$\\frac{ 氢 <b>", '../"exit" & <script>alert(1)</script>'
ODD_ELECTRODE = "$x^$ \x01<img src=x>"
_FOLDER = tempfile.TemporaryDirectory(prefix="hpcsim-tests-")


def planes(**places):
    return [{"name": name, "z": mm(z)} for name, z in places.items()]


def triode(name):
    return config(name) | {"plane": planes(gap=6.1, puller=14.3, drift=27.7, exit=37)}


def sheath():
    """A plasma in front of a wall, in 1d and without planes."""
    return {
        "grid": grid("1d", 0.01, z=(0, 3)),
        "electrode": [{"name": "wall", **volts(-1000), "box": {"z": mm(2.5, 4)}}],
        "plasma": {"model": "positive", "potential": "0 V", "electron_temperature": "5 eV"},
        "boundary": {"z_min": volts(0)},
        "beam": [protons("sheet", energy="5 eV", current_density="600 A/m^2", particles=50)],
    }


def scraper():
    """Two warm beams that a magnet steers into an aperture, on a shifted grid with a mirror."""
    warm = {"transverse_temperature": "1 eV", "particles": 6000, "x": mm(1)}
    heavy = {"name": ODD_BEAM, "mass": "4 u", "charge": 2, "energy": "3 keV"}
    return {
        "title": "$1 </title><script>alert(2)</script>",
        "grid": grid("3d", 0.5, x=(-5, 7), y=(0, 5), z=(-3, 20)),
        "boundary": {"y_min": "mirror", "z_min": volts(0), "z_max": volts(-1000)},
        "electrode": [electrode(ODD_ELECTRODE, -800, rectangle(9.1, 11.2, 2.6, 20))],
        "magnet": [{"type": "uniform", "field": ["0 T", "20 mT", "0 T"]}],
        "beam": [
            protons(size=2, z=-1, current="20 uA", **warm),
            protons(size=2, z=-1, current="10 uA", **warm) | heavy,
        ],
        "plane": planes(never=-2, before=7.3, **{ODD_PLANE: 18}),
    }


def idle():
    """No current, no field, no electrodes, no planes and no trajectories."""
    return {
        "grid": grid("2d", 1, x=(-4, 6), z=(0, 20)),
        "boundary": {"z_min": volts(0)},
        "beam": [protons("slit", particles=40)],
        "output": {"trajectories": 0},
    }


CASES = {
    "rz": lambda: hpcsim.load_case(triode("triode_rz"), QUICK | {"beam.0.particles": 20_000}),
    "2d": lambda: hpcsim.load_case(triode("slit_2d"), QUICK | {"solver.max_rounds": 2}),
    "1d": lambda: hpcsim.load_case(sheath()),
    "3d": lambda: hpcsim.load_case(scraper()),
    "idle": lambda: hpcsim.load_case(idle()),
}
NAMES = [*CASES, "version-1"]


@cache
def stored(name):
    """Return an open result. That of "2d" has not converged."""
    if name == "version-1":
        return hpcsim.open_result(VERSION_1)
    summary = hpcsim.run(CASES[name](), Path(_FOLDER.name, name))
    assert summary["converged"] == (name != "2d"), summary["verdict"]
    return hpcsim.open_result(Path(_FOLDER.name, name))


def invoke(*words, status=0):
    """Run a command in this process."""
    outcome = CliRunner().invoke(app, list(map(str, words)), obj=[], catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome
