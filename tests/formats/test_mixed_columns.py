"""Tables whose columns could be passed over or taken for others."""

import numpy as np
import pytest
from scipy.constants import c, e, m_e

from hpcsim.errors import InputError
from hpcsim.formats import read_particles
from hpcsim.formats.allison import read_scan
from hpcsim.formats.errors import FormatError

VELOCITY = np.array([0.1, 0.3, 0.5]) * c
GAMMA = (1 - 0.35) ** -0.5


def table(tmp_path, columns):
    path = tmp_path / "table.csv"
    rows = np.column_stack(np.broadcast_arrays(*columns.values(), np.zeros(2)))[:, :-1]
    np.savetxt(path, rows, delimiter=",", header=",".join(columns), comments="")
    return path


@pytest.mark.parametrize("around", [{"vtheta [m/s]": 0.3 * c}, {"omega [rad/s]": 0.3 * c / 0.002}])
@pytest.mark.parametrize(
    "along",
    [
        {"vz [m/s]": 0.5 * c},
        {"pz [kg m/s]": GAMMA * m_e * 0.5 * c},
        {"p [kg m/s]": GAMMA * m_e * np.sqrt(0.35) * c},
        {"E [eV]": (GAMMA - 1) * m_e * c**2 / e},
    ],
)
def test_rings_with_a_slope_keep_their_spin(tmp_path, along, around):
    path = table(tmp_path, {"r [mm]": 2, "r' [rad]": 0.2} | along | around)
    assert read_particles(path, "e-").velocities[0] == pytest.approx(VELOCITY, rel=1e-8)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"vx [m/s]": 1, "vz [m/s]": 1e6, "y' [mrad]": 3}, "given as yp, unlike"),
        ({"x' [mrad]": 1, "E [keV]": 1, "py [eV/c]": 3}, "given as py, unlike"),
        ({"x' [mrad]": 1, "E [eV]": 1, "vy [m/s]": 1e6}, "faster than its energy allows"),
        ({"x' [mrad]": 1, "E [eV]": np.nan}, "line 2 .* in column 3"),
    ],
)
def test_a_motion_that_cannot_be_used_is_refused(tmp_path, columns, cause):
    with pytest.raises(InputError, match=cause):
        read_particles(table(tmp_path, {"x [mm]": 2} | columns), "e-")


def scan(tmp_path, heading):
    lattice = *np.indices((5, 5)).reshape(2, -1), np.ones(25)
    np.savetxt(path := tmp_path / "scan.csv", np.transpose(lattice), "%g", ",", header=heading)
    return read_scan(path)


@pytest.mark.parametrize(
    ("heading", "cause"),
    [
        ("angle,position,signal", "unusual order"),
        ("theta,slit,counts", "unusual order"),
        ("current,slit,theta", "unusual order"),
        ("position,plate voltage,current", "is a voltage"),
    ],
)
def test_a_scan_without_units_is_not_read_against_its_names(tmp_path, heading, cause):
    with pytest.raises(FormatError, match=cause):
        scan(tmp_path, heading)


def test_a_scan_with_the_usual_names_needs_no_units(tmp_path):
    assert scan(tmp_path, "position,angle,signal").angles.max() == pytest.approx(4e-3)
