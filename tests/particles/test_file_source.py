"""Beams that start from the particle file of another program."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import e, m_p, u
from support import at_exit, converge, grid, mm, volts

from hpcsim import InputError, load_case
from hpcsim.formats import Particles, write_particles
from hpcsim.simulation.checks.warnings import input_warnings
from hpcsim.simulation.setup.problem import read_problem

SPEED = np.sqrt(2 * 1e4 * e / m_p)
SIZE, SPREAD, CURRENT = 1e-3, 0.02, 1e-12
GRIDS = {
    "rz": {"r": (0, 8)},
    "3d": {"x": (-8, 8), "y": (-8, 8)},
    "quarter": {"x": (0, 8), "y": (0, 8)},
    "2d": {"x": (-8, 8)},
    "1d": {},
}


def round_beam(count=4000):
    """A waist with exactly this rms size and divergence."""
    phase = np.random.default_rng(3).normal(size=(count, 4))
    phase = np.linalg.qr(phase - phase.mean(axis=0))[0] * count**0.5
    positions = np.column_stack([SIZE * phase[:, :2], np.zeros(count)])
    velocities = SPEED * np.column_stack([SPREAD * phase[:, 2:], np.ones(count)])
    return Particles(positions, velocities, np.ones(count), CURRENT, m_p, 1)


def drift(path, shape, **keys):
    mirrors = {"x_min": "mirror", "y_min": "mirror"} if shape == "quarter" else {}
    return {
        "grid": grid("3d" if mirrors else shape, 1, z=(0, 52), **GRIDS[shape]),
        "boundary": {"z_max": volts(0), **mirrors},
        "beam": [{"species": "H+", "source": "file", "file": str(path), **keys}],
        "plane": [{"name": "exit", "z": mm(50)}],
    }


@pytest.fixture
def problem_of(tmp_path):
    def build(particles, shape="3d", name="csv", overrides=None, **keys):
        write_particles(tmp_path / "beam", particles, name)
        return read_problem(load_case(drift(tmp_path / "beam", shape, **keys), overrides))

    return build


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "name", "keys"),
    [
        ("3d", "openpmd", {}),
        ("3d", "ibsimu-rz", {"particles": 6000}),
        ("quarter", "tracewin", {"z": "0 mm"}),
        ("rz", "ibsimu", {"particles": 2000}),
        ("rz", "ibsimu-rz", {}),
        ("rz", "travel", {"z": "0 mm"}),
        ("2d", "csv", {"current_per_length": f"{CURRENT} A/m"}),
    ],
)
def test_a_waist_from_a_file_drifts_as_theory_says(tmp_path, world, shape, name, keys):
    write_particles(tmp_path / "beam", round_beam(), name)
    outcome = converge(drift(tmp_path / "beam", shape, **keys), world)
    found = [at_exit(outcome, "H+")[key] for key in ("current", "x_rms", "emittance_x")]
    wanted = [CURRENT, np.hypot(SIZE, 0.05 * SPREAD), SIZE * SPREAD]
    assert found == pytest.approx(wanted, rel=0.02 if "particles" in keys else 1e-3, abs=0)
    assert not outcome.warnings


def test_a_sheet_takes_only_the_velocities(problem_of):
    rays = problem_of(round_beam(), "1d", current_density="3 A/m^2").stored["H+"]
    assert rays.current == 3 and not rays.positions.any()


def test_a_rounded_mass_keeps_the_energy(problem_of):
    beam = replace(round_beam(), mass=u)
    momenta = problem_of(beam, name="ibsimu").stored["H+"].momenta
    assert np.sum(momenta**2, axis=1) / (2 * m_p) == pytest.approx(beam.energies, rel=1e-4, abs=0)


def test_a_beam_along_x_is_turned_and_moved(problem_of):
    beam = round_beam()
    along_x = replace(
        beam, positions=beam.positions[:, [2, 0, 1]], velocities=beam.velocities[:, [2, 0, 1]]
    )
    with pytest.raises(InputError, match='Add axis = "x"'):
        problem_of(along_x)
    rays = problem_of(along_x, axis="x", x="1 mm", z="2 mm").stored["H+"]
    assert rays.positions == pytest.approx(beam.positions + np.array([1e-3, 0, 2e-3]))


def test_particles_that_were_lost_on_the_way_are_told_of_and_can_be_left_out(problem_of):
    beam = round_beam()
    beam.positions[1000:, 2] = 0.04
    assert "z = 0 to 40 mm" in input_warnings(problem_of(beam))[0]
    chosen = problem_of(beam, select_z=mm(39, 41), z="0 mm")
    assert chosen.stored["H+"].current / CURRENT == pytest.approx(0.75)
    assert not input_warnings(chosen)


def test_mixed_charge_states_in_a_dump_are_told_of(problem_of):
    beam = round_beam()
    beam.velocities[::2] *= 2**0.5
    assert "may mix charge states" in input_warnings(problem_of(beam, name="ibsimu"))[0]


def test_a_file_without_current_is_told_of(problem_of):
    beam = replace(round_beam(), current=None)
    assert "no space charge" in input_warnings(problem_of(beam, name="tracewin", z="0 mm"))[0]


def changed(scale=(1, 1, 1), shift=(0, 0, 0), **changes):
    beam = round_beam()
    return replace(beam, positions=beam.positions * scale + shift, **changes)


HALF = replace(round_beam(), positions=np.abs(round_beam().positions))


@pytest.mark.parametrize(
    ("particles", "shape", "options", "words"),
    [
        (changed(scale=(1.3, 1, 1)), "rz", {}, "not round"),
        (changed(shift=(3e-4, 0, 0)), "rz", {}, "not round"),
        (changed(shift=(0, 3e-4, 0)), "quarter", {}, "mirror in y"),
        (HALF, "quarter", {}, "half a beam"),
        (changed(scale=1000), "3d", {}, "outside the grid.*units"),
        (changed(shift=(0, 0, 1)), "3d", {}, r"H\+\.z: 1000 mm is outside"),
        (changed(current=None), "3d", {}, r"H\+\.current: the file does not state"),
        (changed(), "2d", {}, "current_per_length: the file does not state"),
        (changed(), "2d", {"current": "1 mA"}, "has no current"),
        (changed(), "3d", {"name": "tracewin"}, r"H\+\.z: the file does not state"),
        (changed(), "3d", {"species": "H-"}, r"holds mass 1.0073 u with charge \+1"),
        (changed(), "3d", {"energy": "1 keV"}, "energies itself"),
        (changed(), "3d", {"select_z": mm(1, 2)}, "z = 0 to 0 mm"),
        (changed(), "3d", {"name": "ibsimu-rz", "x": "1 mm"}, "rings"),
        (changed(), "2d", {"name": "ibsimu-rz", "current_per_length": "0 A/m"}, "rings"),
    ],
)
def test_files_that_do_not_suit_the_case(problem_of, particles, shape, options, words):
    with pytest.raises(InputError, match=words):
        problem_of(particles, shape, **options)


def test_a_spectrum_needs_a_file_that_tells_its_species_apart(tmp_path):
    heading = "x [mm],z [mm],xp [mrad],E [keV],I [mA],m [u]"
    beams = {"beam": [{"source": "file", "file": str(tmp_path / "a"), "spectrum": ["He+", "He2+"]}]}
    (tmp_path / "a").write_text(f"{heading},q\n0,0,0,10,1,4,1\n0,0,0,20,3,4,2")
    stored = read_problem(load_case(drift("", "3d") | beams)).stored
    assert [rays.current for rays in stored.values()] == pytest.approx([1e-3, 3e-3])
    (tmp_path / "a").write_text(f"{heading}\n0,0,0,10,1,4\n0,0,0,20,3,4")
    with pytest.raises(InputError, match="does not tell this species"):
        read_problem(load_case(drift("", "3d") | beams))
