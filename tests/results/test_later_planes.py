"""Planes that are chosen after the run, against declared ones and against straight lines."""

import json

import numpy as np
import pytest
from stored import ODD_BEAM, ODD_PLANE, invoke, scraper, stored
from support import config, grid, protons, volts

import hpcsim

ACCURACY = {"current": 0.002, "x_rms": 0.003, "xp_rms": 0.005, "emittance_x": 0.01}
ACCURACY |= {"emittance_n_x": 0.01, "energy_mean": 0.001, "emittance_90_x": 0.05}
ASIDE = 1e-9  # m; at a declared plane itself, all of its rays would be used.


def assert_agrees(got, wanted):
    for key, tolerance in ACCURACY.items():
        for each in {key, key.replace("x", "y")} & wanted.keys():
            assert got[each] == pytest.approx(wanted[each], rel=tolerance, abs=0), each
    assert got["x_mean"] == pytest.approx(wanted["x_mean"], abs=0.003 * wanted["x_rms"])


def assert_same_energies(got, wanted, tolerance):
    """In joules they are below the absolute tolerance that a centroid of 0 needs."""
    for key in "energy_mean", "energy_rms":
        assert got[key] == pytest.approx(wanted[key], rel=tolerance, abs=0), key


@pytest.mark.parametrize("name", ["rz", "2d", "3d"])
def test_a_later_plane_agrees_with_a_declared_one(name):
    result = stored(name)
    for plane in (plane for plane in result.case.planes if plane.name != "never"):
        wanted = result.summary["planes"][plane.name] | {
            None: result.summary["totals"]["planes"][plane.name]
        }
        for beam, figures in wanted.items():
            assert_agrees(result.diagnostics(plane.z + ASIDE, beam), figures)
            declared = result.diagnostics(plane.z, beam)
            assert declared == pytest.approx(figures, rel=1e-6, abs=1e-15)
            assert_same_energies(declared, figures, 1e-6)
    everything, sample = (result.particles(plane.z + each, result.beams[0]) for each in (0, ASIDE))
    assert len(sample) < len(everything) / 2
    twins = np.searchsorted(everything.ids, sample.ids)
    assert np.abs(sample.positions - everything.positions[twins]).max() < 2e-6
    assert np.abs(sample.slopes - everything.slopes[twins]).max() < 5e-4


def test_curves_along_z():
    result = stored("3d")
    curves = result.along_z(ODD_BEAM)
    assert curves["z"][[0, -1]] == pytest.approx([-3e-3, 20e-3])
    behind = curves["z"] < -1e-3
    assert not curves["current"][behind].any()
    assert np.isnan(curves["x_rms"][behind]).all()
    assert np.all(np.diff(curves["transmission"][~behind]) < 1e-12)
    at_exit = {key: np.interp(0.018, curves["z"], values) for key, values in curves.items()}
    wanted = result.summary["planes"][ODD_PLANE][ODD_BEAM]
    assert_agrees(at_exit, {key: value for key, value in wanted.items() if key in at_exit})


@pytest.mark.parametrize("geometry", ["rz", "2d", "3d"])
def test_a_tilted_plane_stretches_a_parallel_beam(geometry, tmp_path, world):
    across = {"rz": {"r": (0, 4)}, "2d": {"x": (0, 4)}, "3d": {"x": (0, 4), "y": (-3, 4)}}[geometry]
    tables = {
        "grid": grid(geometry, 0.5, z=(0, 20), **across),
        "boundary": {"z_min": volts(0)} | ({} if geometry == "rz" else {"x_min": "mirror"}),
        "beam": [protons("slit" if geometry == "2d" else "disc", 2)],
    }
    hpcsim.run(hpcsim.load_case(tables), tmp_path, world)
    angle, size = np.radians(30), 2e-3 / (np.sqrt(3) if geometry == "2d" else 2)
    plane = hpcsim.TiltedPlane((1e-3, 0, 0.01), (np.sin(angle), 0, np.cos(angle)))
    wanted = {"transmission": 1, "x_rms": size / np.cos(angle), "xp_mean": -np.tan(angle)}
    wanted |= {"x_mean": -1e-3 / np.cos(angle)} | ({} if geometry == "2d" else {"y_rms": size})
    words = "--plane", "1 mm, 0 mm, 10 mm", "--normal", f"1,0,{3**0.5}", "--json"
    with hpcsim.open_result(tmp_path) as result:
        assert np.abs(result.particles(plane).positions[:, 2]).max() < 1e-9
        for figures in (
            result.diagnostics(plane),
            json.loads(invoke("emittance", tmp_path, *words).stdout),
        ):
            assert {key: figures[key] for key in wanted} == pytest.approx(wanted, rel=2e-3)


def test_a_tilted_plane_through_a_bent_beam_matches_a_drift_from_a_declared_one():
    result, normal = stored("3d"), np.array([0.1, -0.15, 1])
    rays, plane = (
        result.particles(ODD_PLANE, ODD_BEAM),
        hpcsim.TiltedPlane((0, 0, 0.018), tuple(normal)),
    )
    offsets = rays.positions - plane.point
    drifted = offsets - rays.velocities * (offsets @ normal / (rays.velocities @ normal))[:, None]
    places = drifted @ plane.frame.T
    figures = result.diagnostics(plane, ODD_BEAM)
    assert [figures["x_rms"], figures["y_rms"]] == pytest.approx(places.std(axis=0)[:2], rel=1e-3)
    assert figures["x_mean"] == pytest.approx(places[:, 0].mean(), abs=2e-6)


def test_planes_at_the_source_at_a_target_and_where_nothing_comes():
    result = stored("1d")
    assert [result.diagnostics(z)["transmission"] for z in (0, "2.5 mm", 2.6e-3)] == pytest.approx(
        [1, 1, 0]
    )
    assert result.diagnostics(2.5e-3)["energy_mean"] / 1.602176634e-19 == pytest.approx(
        1005, rel=2e-3
    )
    assert result.diagnostics(2.6e-3)["energy_mean"] is None
    for plane, message in (
        (0.01, "off the grid"),
        ("exit", "no planes"),
        ("3", "no unit"),
        (hpcsim.TiltedPlane((0, 0, 0), (1, 0, 1)), "lacks"),
    ):
        with pytest.raises(hpcsim.InputError, match=message):
            result.diagnostics(plane)


@pytest.mark.mpi
def test_the_records_do_not_depend_on_the_ranks(tmp_path, world):
    folder, case = world.bcast(tmp_path), hpcsim.load_case(scraper(), {"solver.max_rounds": 1})
    alone = world.Split(world.rank)
    hpcsim.run(case, folder / "all", world)
    hpcsim.run(case, folder / str(world.rank), alone)
    alone.Free()
    together, single = (hpcsim.open_result(folder / name) for name in ("all", str(world.rank)))
    got, wanted = (each.diagnostics(0.0123) for each in (together, single))
    assert got == pytest.approx(wanted, rel=2e-3, abs=1e-12)
    assert_same_energies(got, wanted, 2e-3)
    for results in "powers", "currents":
        got, wanted = (each.summary["totals"][results]["electrodes"] for each in (together, single))
        assert got == pytest.approx(wanted, rel=5e-3)
    (got,), (wanted,) = (each.summary["peak_fields"].values() for each in (together, single))
    assert got["field"] == pytest.approx(wanted["field"], rel=5e-3)
    assert len(together.surface()["field"]) == len(single.surface()["field"])


@pytest.mark.validation
@pytest.mark.parametrize("name", ["triode_rz", "einzel_rz", "quadrupole_3d"])
def test_later_planes_in_shipped_cases(name, tmp_path, world):
    tables = config(name)
    nodes = hpcsim.load_case(tables).nodes
    places = nodes.lower[2] + (nodes.upper[2] - nodes.lower[2]) * np.array(
        [0.09, 0.17, 0.31, 0.47, 0.8]
    )
    tables["plane"] = [{"name": str(n), "z": f"{z!r} m"} for n, z in enumerate(places.tolist())]
    summary = hpcsim.run(hpcsim.load_case(tables), tmp_path, world)
    result = hpcsim.open_result(tmp_path)
    for z, beams in zip(places, summary["planes"].values(), strict=True):
        assert_agrees(result.diagnostics(z + ASIDE), *beams.values())
