import itertools
import json

import h5py
import numpy as np
import pytest
from openpmd_validator.check_h5 import check_file
from scipy import constants
from support import PROTON, QUICK, config, grid, protons, volts

import hpcsim
from hpcsim.results import hdf5

ACROSS = {"rz": {"r": (0, 6)}, "2d": {"x": (0, 6)}, "3d": {"x": (-4, 6), "y": (0, 5)}}
MIRRORS = {"rz": {}, "2d": {"x_min": "mirror"}, "3d": {"y_min": "mirror"}}
ODD_NAME = "../H⁺ <b>"


@pytest.fixture
def folder(tmp_path, world):
    return world.bcast(tmp_path)


def gap(geometry):
    """A faint beam that gains 1 kV over 20 mm. It is behind the plane "never" from the start."""
    beam = protons("slit" if geometry == "2d" else "disc", 2, z=0, current_density="1e-6 A/m^2")
    tables = {
        "grid": grid(geometry, 0.5, z=(-5, 15), **ACROSS[geometry]),
        "boundary": {"z_min": volts(0), "z_max": volts(-1000), **MIRRORS[geometry]},
        "beam": [beam | {"name": ODD_NAME}],
        "plane": [{"name": "exit", "z": "15 mm"}, {"name": "never", "z": "-1 mm"}],
        "output": {"trajectories": 7},
    }
    return hpcsim.load_case(tables)


@pytest.mark.mpi
@pytest.mark.parametrize("geometry", ACROSS)
@pytest.mark.parametrize("in_parallel", [True, False])
def test_the_content_of_a_result(geometry, in_parallel, folder, world, monkeypatch):
    if not in_parallel:
        monkeypatch.setattr(hdf5, "is_parallel", lambda: False)
    elif not hdf5.is_parallel():
        pytest.skip("this h5py is serial")
    case = gap(geometry)
    summary = hpcsim.run(case, folder, world)
    assert sorted(path.name for path in folder.iterdir()) == ["result.h5", "summary.json"]
    assert json.loads((folder / "summary.json").read_text()) == summary
    assert summary["planes"]["never"][ODD_NAME]["current"] == 0
    assert summary["planes"]["never"][ODD_NAME]["x_rms"] is None
    assert check_file(str(folder / "result.h5"))[0] == 0  # No errors.

    with h5py.File(folder / "result.h5") as file:
        check_meshes(file["data/0/meshes"], geometry)
        check_particles(file["data/0/particles"], summary)
        check_own_records(file["hpcsim"], case, summary)


def check_meshes(meshes, geometry):
    potential = meshes["phi"]
    assert potential.shape == {"rz": (1, 13, 41), "2d": (13, 41), "3d": (21, 11, 41)}[geometry]
    assert (
        b"".join(potential.attrs["axisLabels"])
        == {"rz": b"rz", "2d": b"xz", "3d": b"xyz"}[geometry]
    )
    z = potential.attrs["gridGlobalOffset"][-1] + potential.attrs["gridSpacing"][-1] * np.arange(41)
    assert np.abs(potential[...] + 5e4 * (z + 5e-3)).max() < 1e-3
    assert meshes["E/z"][..., :-1] == pytest.approx(5e4, rel=1e-5)
    assert meshes["E/z"].attrs["position"][-1] == 0.5
    on_axis = meshes["rho"][{"rz": (0, 1), "2d": (0,), "3d": (8, 0)}[geometry]]
    assert on_axis[30] == pytest.approx(1e-6 / np.sqrt(2 * PROTON * 1500), rel=0.02, abs=0)


def check_particles(groups, summary):
    species = {
        (each.attrs["plane"].decode(), each.attrs["beam"].decode()): each
        for each in groups.values()
    }
    assert species["never", ODD_NAME]["id"].shape == (0,)
    rays, moments = species["exit", ODD_NAME], summary["planes"]["exit"][ODD_NAME]
    currents = rays["current"][...]
    assert len(set(rays["id"][...])) == len(currents)
    assert currents.sum() == pytest.approx(moments["current"], rel=1e-12, abs=0)
    assert rays["weighting"][...] * constants.e == pytest.approx(currents, rel=1e-12, abs=0)
    assert rays["position/z"][...] == pytest.approx(0.015)
    assert np.sqrt(np.average(rays["position/x"][...] ** 2, weights=currents)) == pytest.approx(
        moments["x_rms"], rel=0.01
    )
    energy = rays["momentum/z"][...] ** 2 / (2 * rays["mass"].attrs["value"] * constants.e)
    assert energy == pytest.approx(1750, rel=1e-5)


def check_own_records(records, case, summary):
    assert (records.attrs["formatVersion"], records.attrs["converged"]) == (1, 1)
    assert hpcsim.load_case(json.loads(records["case"][()])).resolved() == case.resolved()
    assert json.loads(records["summary"][()]) == summary
    assert records["history/residual"][-1] == summary["residual"]
    assert records["history/planes/x_rms"].shape == (summary["rounds"], 2, 1)

    starts = records["trajectories/start"][...]
    assert len(starts) == 8
    for first, stop in itertools.pairwise(starts):
        times, z = (
            records["trajectories/time"][first:stop],
            records["trajectories/position"][first:stop, 2],
        )
        assert np.all(np.diff(times) > 0)
        assert z[[0, -1]] == pytest.approx([0, 0.015])
        assert z == pytest.approx(
            np.sqrt(2e3 * PROTON) * times + 2.5e4 * PROTON * times**2, rel=1e-5
        )


def test_electrodes_and_plasma_are_stored(tmp_path, world):
    hpcsim.run(hpcsim.load_case(config("triode_rz"), QUICK), tmp_path, world)
    with h5py.File(tmp_path / "result.h5") as file:
        meshes = {
            name: file[f"data/0/meshes/{name}"][0]
            for name in ("electrode", "rho", "rho_plasma", "E/z")
        }
    assert meshes["electrode"][24, [0, 30, 64, 88]].tolist() == [0, -1, 1, 2]
    assert meshes["E/z"][24, 64] == 0
    assert meshes["rho_plasma"][8, 2] == pytest.approx(-meshes["rho"][8, 2], rel=0.01)


@pytest.mark.mpi
def test_cases_run_side_by_side_on_parts_of_the_world(folder, world):
    part = world.Split(color=world.rank > 0)
    geometry = "2d" if world.rank > 0 else "rz"
    summary = hpcsim.run(gap(geometry), folder / geometry, part)
    assert (summary["converged"], summary["ranks"]) == (True, part.size)
    part.Free()
