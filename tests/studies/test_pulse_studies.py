"""Studies of a time-dependent case: a gate that lets a beam through for as long as its pulse."""

import csv
import json

import pytest
from typer.testing import CliRunner

from hpcsim.cli.main import app
from hpcsim.studies.limits import Limit

WIDTH, FWHM = "electrode.gate.waveform.width", "pulses.target.fwhm"
GATE = """
grid = { geometry = "rz", spacing = "0.75 mm", r = ["0 mm", "6 mm"], z = ["0 mm", "24 mm"] }
boundary = { z_min = { potential = "0 V" }, z_max = { potential = "0 V" } }
time = { duration = "200 ns", snapshots = 1 }
plane = [{ name = "target", z = "20 mm" }]

[[electrode]]
name = "gate"
potential = "1500 V"
difference = [
    { box = { z = ["8 mm", "12 mm"] } },
    { cylinder = { radius = "2.7 mm", z = ["8 mm", "12 mm"] } },
]
waveform = { type = "pulse", to = "0 V", start = "30 ns", rise = "10 ns", width = "60 ns" }

[[beam]]
species = "H+"
source = "disc"
z = "0 mm"
radius = "2 mm"
energy = "1 keV"
current_density = "1 A/m^2"
particles = 1000
"""


@pytest.fixture
def study(world, tmp_path, monkeypatch):
    monkeypatch.setattr("hpcsim.simulation.control.schedule.listen_for_signals", lambda: None)
    (tmp_path / "gate.toml").write_text(GATE)

    def invoke(name, *words, status=0):
        words = name, tmp_path / "gate.toml", "-o", tmp_path, *words
        result = CliRunner().invoke(app, list(map(str, words)), obj=[], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return invoke


def test_a_stopped_point_goes_on_though_it_has_a_neighbour(study, tmp_path, monkeypatch):
    def stop_in_the_second(*_):
        return "stopped" if (tmp_path / "point-001").exists() else None

    words = "scan", "--vary", f"{WIDTH}=60, 90 ns"
    with monkeypatch.context() as patch:
        patch.setattr(
            "hpcsim.simulation.control.schedule.Schedule._reason_to_stop", stop_in_the_second
        )
        study(*words, status=3)
    heard = []
    monkeypatch.setattr(
        "hpcsim.simulation.control.controls.Observer.announce", staticmethod(heard.append)
    )
    printed = study(*words, "--resume")
    assert "Resuming after step 1." in heard
    assert FWHM in printed
    rows = csv.DictReader((tmp_path / "scan.csv").read_text().splitlines())
    short, long = (float(row["pulses.target.total_charge"]) for row in rows)
    assert long - short == pytest.approx(3.1416 * 0.002**2 * 30e-9, rel=0.1, abs=0)  # J A t


def test_an_undefined_goal_is_named_and_an_earlier_optimum_is_kept(study, tmp_path):
    words = "--set", "time.duration=3 ns", "--vary", f"{WIDTH}=60:90 ns", "--max-runs", 2
    assert "fwhm is undefined" in study("optimize", *words, "--minimize", "fwhm", status=3)
    study("optimize", *words, "--minimize", "fwhn", status=2)
    assert not (tmp_path / "optimum.json").exists()
    assert json.loads((tmp_path / "previous-optimum.json").read_text())["runs"] == 2


def test_a_run_whose_steady_start_has_not_converged_is_no_optimum(study, tmp_path):
    changes = "time.duration=3 ns", "time.start=steady", "solver.max_rounds=1"
    words = "--vary", f"{WIDTH}=60:90 ns", "--max-runs", 2, "--maximize", "launched"
    printed = study("optimize", *(f"--set={each}" for each in changes), *words, status=3)
    assert "no run converged" in printed
    assert json.loads((tmp_path / "optimum.json").read_text())["values"] is None


@pytest.mark.parametrize(
    ("limit", "value"),
    [("fwhm <= 5 ns", 4e-9), ("peak_current <= 5 mA/m", 4e-3), ("charge <= 5 pC/m", 4e-12)],
)
def test_limits_on_a_pulse_have_units(limit, value):
    name = limit.split()[0]
    figures = {f"pulses.target.{name}": value, f"pulses.target.beams.H+.{name}": 0.0}
    assert Limit.read(limit).slack(figures, "2d") == pytest.approx(0.2)


@pytest.mark.parametrize("words", [["scaling"], ["submit", "--scaling", "weak", "--dry-run"]])
def test_a_scaling_test_is_refused_before_it_runs(words, study, tmp_path):
    assert "time-dependent" in study(*words, status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["gate.toml"]
