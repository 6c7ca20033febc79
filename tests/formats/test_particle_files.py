"""Particle files: small ones laid out as other programs save them, and our own read back."""

import struct
from dataclasses import replace

import h5py
import numpy as np
import pytest
from sample_files import DUMP, TRAVEL, dst
from scipy.constants import c, e, m_e, m_p, u

from hpcsim import InputError
from hpcsim.diagnostics.moments import plane_moments
from hpcsim.formats import Particles, read_particles, write_particles
from hpcsim.formats.particles import PARTICLE_FORMATS

ARGON = 39.957994 * u  # Ar8+


def close(value, rel=1e-6):
    return pytest.approx(np.array(value), rel=rel, abs=0)


def read(tmp_path, content, *arguments, name="beam.txt", **options):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_particles(path, *arguments, **options)


def argon(count=4000):
    """A diverging beam whose outer rays carry more current."""
    x, y, xp, yp, spread = np.random.default_rng(1).normal(size=(5, count))
    slopes = np.column_stack([0.02 * x + 0.01 * xp, 0.005 * yp, np.ones(count)])
    positions = np.column_stack([2e-3 * x, 1e-3 * y + 5e-4, np.full(count, 0.1)])
    return Particles(positions, slopes * (1e6 + 1e3 * spread[:, None]), 1 + x**2, 2e-3, ARGON, 8)


def moments(particles):
    found = plane_moments(
        particles.positions, particles.velocities, particles.shares, is_round=particles.is_round
    )
    return [found[key] for key in ("x_rms", "yp_rms", "emittance_x", "emittance_n_y", "alpha_x")]


@pytest.mark.parametrize("suffix", ["csv", "txt", "DST", "dat", "h5"])
def test_equal_particles_come_back_as_they_went(tmp_path, suffix):
    beam = replace(argon(50), weights=np.ones(50))
    assert write_particles(tmp_path / f"beam.{suffix}", beam) == 50
    back = read_particles((tmp_path / f"beam.{suffix}").rename(tmp_path / "no suffix"))
    assert back.positions[:, :2] == close(beam.positions[:, :2], 1e-12)
    assert back.velocities == close(beam.velocities, 1e-11)
    assert [back.current, back.mass] == close([2e-3, ARGON], 1e-12)
    assert back.charge == (None if suffix in ("txt", "DST") else 8)
    assert back.has_z == (suffix not in ("DST", "dat"))
    assert not back.warnings


@pytest.mark.parametrize("name", PARTICLE_FORMATS)
@pytest.mark.parametrize("is_round", [False, True])
def test_every_format_keeps_the_moments_of_a_weighted_beam(tmp_path, name, is_round):
    beam = replace(argon(), is_round=is_round)
    write_particles(tmp_path / "beam", beam, name)
    back = read_particles(tmp_path / "beam", "Ar8+")
    wanted = replace(beam, is_round=True) if name == "ibsimu-rz" else beam
    assert moments(back) == close(moments(wanted), 0.03 if is_round else 0.01)
    assert back.current == close(2e-3)
    assert (np.ptp(back.shares) == 0) == (name in ("tracewin", "travel"))


def test_a_steady_beam_fills_the_period_in_a_dst_file(tmp_path):
    write_particles(tmp_path / "a.dst", argon(), count=500, frequency=352.21e6)
    content = (tmp_path / "a.dst").read_bytes()
    assert len(content) == 31 + 48 * 500
    assert struct.unpack("<BBiddB", content[:23]) == close([125, 100, 500, 2, 352.21, 125])
    *numbers, rest_energy = np.frombuffer(content[23:])
    x, _, _, _, phase, energy = np.reshape(numbers, (-1, 6)).T
    assert rest_energy == close(ARGON * c**2 / e / 1e6)
    assert [x.std(), energy.mean()] == close([0.2 * 2**0.5, ARGON * 1e12 / 2e6 / e], 0.05)
    assert np.sort(phase) == pytest.approx(np.linspace(-np.pi, np.pi, 500), abs=0.04)


def test_a_dst_file(tmp_path):
    beam = read(tmp_path, dst([[0.1, 0.002, -0.3, 0.004, np.pi / 2, 938.272088]]))
    assert beam.positions[0] == close([1e-3, -3e-3, 0])
    assert beam.slopes[0] == close([0.002, 0.004])
    assert np.linalg.norm(beam.velocities) == close(c * 3**0.5 / 2)  # γ = 2
    assert [beam.current, beam.mass, *beam.times] == close([0.0625, m_p, 0.25 / 352e6])


def test_a_travel_file(tmp_path):
    beam = read(tmp_path, TRAVEL.format("TRAVEL BEAM DATA FILE"), "H-")
    assert np.linalg.norm(beam.momenta, axis=1) * c / e == close([1.01e7, 1e7])
    assert (beam.charge, beam.current, beam.times) == (-1, close(0.02), None)
    assert beam.warnings == ("1 of 3 particles are marked lost, and left out",)
    axial = read(tmp_path, TRAVEL.format("Beam data from IBSimu, Mon Jan 1")).velocities[:, 2]
    assert axial == close(np.array([0.0101, 0.01]) / 0.9393 * c)


@pytest.mark.parametrize("heading", ["", "# I m t x vx y vy z vz\n"])
def test_a_species_is_picked_from_an_ibsimu_dump(tmp_path, heading):
    ions, electrons = (read(tmp_path, heading + DUMP, name) for name in ("H-", "e-"))
    assert [ions.current, *ions.shares] == close([4e-4, 0.25, 0.75])
    assert [*ions.positions[1], *ions.velocities[1]] == close([3e-3, 4e-3, 0.05, 300, 400, 3e6])
    assert [electrons.current, electrons.mass] == close([5e-3, m_e])


@pytest.mark.parametrize(
    ("heading", "species", "charge"),
    [
        ("I (A)  m (kg)  A  t  x  vx  y  vy  z  vz\n", "3.34e-27 2", None),
        ("", "3.34e-27 1.60218e-19", 1),
        ("", "3.20435e-19 3.34e-27", 2),
    ],
)
def test_dumps_with_a_mass_number_or_a_charge(tmp_path, heading, species, charge):
    beam = read(tmp_path, f"{heading}1e-4 {species} 2e-8 0.001 100 0.002 200 0.05 3e6")
    assert [beam.mass, *beam.positions[0]] == close([3.34e-27, 0.001, 0.002, 0.05])
    assert (beam.charge, beam.warnings) == (charge, ())


@pytest.mark.parametrize(
    ("row", "is_round", "vy"),
    [
        ("1e-4 2e-8 0.05 3e6 0.002 100 5e4", True, 100),
        ("1e-4 1.67e-27 2e-8 0.05 3e6 0.002 100 5e4", True, 100),
        ("I(A) t(s) x(m) vx r vr w\n1e-4 2e-8 0.05 3e6 0.002 100 5e4", True, 100),
        ("1e-4 1.67e-27 2e-8 0.05 3e6 0.002 100", False, 0),
    ],
)
def test_ibsimu_dumps_in_two_dimensions_have_their_axis_first(tmp_path, row, is_round, vy):
    beam = read(tmp_path, row)
    assert [*beam.positions[0], *beam.velocities[0]] == close([0.002, 0, 0.05, 100, vy, 3e6])
    assert beam.is_round == is_round


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("x [mm],x' [mrad],y [mm],y' [mrad],E [keV]\n1,2,3,4,30", {}),
        ("Run 7\nid;X (cm);Xp (rad);Y (µm);Y′ (mrad);W (MeV)\n1;0,1;0,002;3000;4;0,03", {}),
        ("# x_mm xp_mrad y_mm yp_mrad energy_eV I_uA\n1 2 3 4 3D4 5", {}),
        ("y\typ\tx\txp\tEkin\nmm\tmrad\tmm\tmrad\tkeV\n3\t4\t1\t2\t30", {}),
        ("x/mm, y/mm, px/(keV/c), py/(keV/c), pz/(MeV/c)\n1,3,15.00629,30.01258,7.503145", {}),
        ("X [MM],XP [MRAD],Y_CM,YP（MRAD）,E [MEV]\n1,2,0.3,4,0.03", {}),
        ("x(mm) x'(mrad) y(mm) y'(mrad)\n1 2 3 4", {"energy": 3e4 * e}),
        ("9 1 2 3 4 30", {"columns": ["-", "x_mm", "xp_mrad", "y_mm", "yp_mrad", "E_keV"]}),
        (
            "Number_of_particle Mass(MeV) Beam_energy(MeV) Beam_Frequency(MHz) Beam_courant(A)\n"
            "2 938.272 0.03 352.21 0.025\n"
            "x(mm) x'(mrad) y(mm) y'(mrad) z(mm) z'(mrad) Phase(deg) Time(s) Energy(MeV) Loss\n"
            "1 2 3 4 5 0 0 0 0.03 0\n9 9 9 9 0 0 0 0 0 1",
            {},
        ),
    ],
)
def test_named_columns(tmp_path, content, options):
    beam = read(tmp_path, content, "H+", **options)
    found = [*beam.positions[0], *beam.slopes[0], *beam.energies / e]
    assert found == close([1e-3, 3e-3, 0, 2e-3, 4e-3, 3e4], 1e-4)


def test_a_total_energy_is_suspected(tmp_path):
    assert "rest energy" in read(tmp_path, "x [m],xp [rad],E [MeV]\n0,0,938.3", "H+").warnings[0]


def test_capitals_do_not_make_mega_amperes(tmp_path):
    assert read(tmp_path, "X [M],VX [M/S],VZ [M/S],I [MA]\n0,1,1e5,3").current == close(3e-3)


def test_a_column_that_is_not_used_is_named(tmp_path):
    beam = read(tmp_path, "x [m],vx [m/s],vz [m/s],intensity\n0,1,1e5,3")
    assert '"intensity"' in beam.warnings[0]


def openpmd(path, *groups):
    """As Bmad saves it: scalars are arrays of one, and records have offsets or are constant."""
    with h5py.File(path, "w") as file:
        for name in groups:
            group = file.create_group(name)
            group.attrs["speciesType"] = np.bytes_("#40Ar+8")
            group["position/x"], group["particleStatus"] = [1.0, 2.0, 3.0], [1, 1, 2]
            group["position/x"].attrs["unitSI"] = [1e-3]
            constants = {"position/y": 0, "position/z": 0, "positionOffset/z": 2, "weight": 1e-15}
            momenta = {"momentum/x": 0, "momentum/y": 0, "momentum/z": 1, "momentumOffset/z": 9}
            for record, value in (constants | momenta).items():
                unit = 1e6 * e / c if record in momenta else 1
                group.create_group(record).attrs.update(value=[value], shape=[3], unitSI=[unit])
    return path


def test_an_openpmd_file(tmp_path):
    path = openpmd(tmp_path / "a.h5", "screen/1", "screen/11")
    with pytest.raises(InputError, match="2 groups of particles: /screen/1, /screen/11"):
        read_particles(path)
    beam = read_particles(path, group="1")
    assert beam.positions == close([[1e-3, 0, 2], [2e-3, 0, 2]])
    assert beam.momenta[:, 2] == close([1e7 * e / c] * 2)
    assert (beam.mass, beam.charge, beam.current) == (close(ARGON), 8, None)


def test_the_reference_library_reads_our_openpmd(tmp_path):
    beamphysics = pytest.importorskip("beamphysics")
    beam = replace(argon(), mass=m_p, charge=1)
    write_particles(tmp_path / "a.h5", beam, frequency=1e8)
    theirs = beamphysics.ParticleGroup(str(tmp_path / "a.h5"))
    found = [theirs["sigma_x"], theirs["mean_kinetic_energy"], theirs.charge]
    assert found == close([moments(beam)[0], beam.shares @ beam.energies / e, 2e-3 / 1e8], 1e-3)
    theirs.write(str(tmp_path / "b.h5"))
    assert read_particles(tmp_path / "b.h5").velocities == close(beam.velocities)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (b"", {}, "empty"),
        (dst([[0] * 6], count=2**31 - 1), {}, "bytes, not 79"),
        (dst([[np.nan, 0, 0, 0, 0, 1]]), {}, "no finite x"),
        (dst([[0, 0, 0, 0, 0, 1]]), {"species": "D+"}, "holds mass 1.0073 u"),
        (dst([[0, 0, 0, 0, 0, 1]]), {"columns": ["x"]}, "fixes its columns"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), {}, "damaged"),
        ("2 0. 0.\n1 2 3 4 5 6\n1 2 3 4 5 6", {"name": "a.dst"}, "DYNAC"),
        (TRAVEL.format("cut").rsplit("\n", 2)[0], {}, "promises 3 particles"),
        (DUMP, {}, "several species: mass 0.00054858 u, mass 1 u"),
        (DUMP, {"species": "H+"}, "no particles of that species"),
        (DUMP, {"species": "Xx+"}, "no element"),
        ("1 2 3 4 5 6 7 8 9", {}, "no IBSimu dump"),
        ("x,xp,y,yp,E\n1,2,3,4,5", {}, '"x" states no unit of length'),
        ("x [mm],xp [mrad],E [keV]\n1,2,3", {}, "mass"),
        ("x [mm],xp [mrad]\n1,2", {"species": "H+"}, "energy"),
        ("x [mm],xp [mrad],y [mm],E [keV]\n1,2,3,4", {}, "direction"),
        ("x [mm],xp [mrad],E [keV]\n1,2,3\n1,,3", {}, "line 3"),
        ("x [mm],xp [mrad],E [keV]\n1,2,-3", {"species": "H+"}, "not positive"),
        ("x [m],vx [m/s],vz [m/s],q\n1,2,3,1.6e-19", {}, "in coulombs"),
        ("x [m],vx [m/s],vz [km/s]\n1,2,4e5", {}, "slower than light"),
        ("x [mm],xp [mrad]\n1,2", {"columns": ["x [cm]", "xp"]}, 'states "mm"'),
    ],
)
def test_files_that_are_refused(tmp_path, content, options, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content, **options)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("a.xyz", {}, "names no format"),
        ("a.dst", {"mass": None}, "mass"),
        ("a.dat", {"charge": None}, "charge state"),
        ("a.dst", {"velocities": -argon(9).velocities}, r"towards \+z"),
        ("a.csv", {"weights": np.ones(3)}, "shapes"),
    ],
)
def test_a_failed_write_leaves_the_old_file(tmp_path, name, changes, words):
    (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match=words):
        write_particles(tmp_path / name, replace(argon(9), **changes))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
