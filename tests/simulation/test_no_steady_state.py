"""A run says that a beam has no steady state only after it has seen it swing in time."""

import numpy as np
import pytest
from scipy import constants
from support import PROTON, grid, protons, volts

import hpcsim

pytestmark = pytest.mark.mpi

#: Child and Langmuir's current density (A/m²) of protons, for 1 kV over 10 mm.
CHILD = 4 / 9 * constants.epsilon_0 * np.sqrt(2 * PROTON) * 1e3**1.5 / 0.01**2


def between_plates(load, anode=0, **beam):
    return {
        "grid": grid("1d", 0.1, z=(0, 10)),
        "boundary": {"z_min": volts(0), "z_max": volts(anode)},
        "beam": [protons("sheet", particles=1, current_density=f"{load * CHILD} A/m^2", **beam)],
        "plane": [{"name": "exit", "z": "9.9 mm"}],
    }


@pytest.fixture
def run(world, tmp_path):
    folder = world.bcast(tmp_path)
    return lambda *case: hpcsim.run(hpcsim.load_case(*case), folder, world)


@pytest.mark.parametrize("load", [7, 7.8])
def test_up_to_eight_times_childs_current_passes_between_grounded_plates(load, run):
    summary = run(between_plates(load))
    assert summary["converged"]
    assert summary["planes"]["exit"]["protons"]["transmission"] == 1
    assert "time_check" not in summary


@pytest.mark.parametrize("load", [12, 40])
def test_beyond_that_a_virtual_cathode_swings(load, run):
    summary = run(between_plates(load))
    check = summary["time_check"]
    assert not summary["converged"]
    assert "virtual cathode" in summary["verdict"] and "no steady state" in summary["verdict"]
    assert check["oscillates"] and check["swing"] > 0.2
    # Behind a virtual cathode at the source lies a diode, which passes Child's current.
    passed = check["planes"]["exit"]["protons"]["current"]
    assert CHILD < passed < 8 * CHILD
    # The charge between the plates swings too, so the balance is not exact.
    assert passed / (load * CHILD) + check["turned_back"] == pytest.approx(1, abs=0.03)


def test_a_diode_beyond_its_limit_passes_childs_current(run):
    """Ions that start with 1% of the voltage raise the limit by (√0.01 + √1.01)³."""
    summary = run(between_plates(3, anode=-1000, energy="10 eV"))
    assert not summary["converged"]
    assert "virtual cathode" in summary["verdict"]
    passed = summary["time_check"]["currents"]["protons"]["faces"]["z_max"]
    assert 0.95 * CHILD < passed < (0.1 + np.sqrt(1.01)) ** 3 * CHILD


def test_without_evidence_nothing_is_claimed(run, monkeypatch):
    monkeypatch.setattr("hpcsim.simulation.transient.oscillation._MOST_STEPS", 0)
    summary = run(between_plates(12))
    assert not summary["converged"] and "time_check" not in summary
    assert "steady state" not in summary["verdict"]
    assert "virtual cathode" in summary["verdict"] and "add [time]" in summary["verdict"]
    few = run(between_plates(12), {"solver.max_rounds": 3})
    assert few["verdict"].startswith("at the limit") and "steady state" not in few["verdict"]
