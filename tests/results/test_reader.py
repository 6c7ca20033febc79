import json
import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
from scipy import constants
from stored import NAMES, ODD_BEAM, VERSION_1, stored
from support import launch

import hpcsim
from hpcsim.geometry.views import View


@pytest.mark.parametrize("name", NAMES)
def test_fields_index_like_arrays(name):
    result = stored(name)
    for field in map(result.field, result.fields):
        whole = np.asarray(field)
        assert whole.shape == field.shape == tuple(map(len, field.coordinates.values()))
        for index in np.s_[-1, 1:4, ::-3, 3:3, ...], np.s_[(..., slice(2, None, 2)), (..., 0)]:
            for each in index:
                assert np.array_equal(field[each], whole[each])
        assert field.at(z=field.coordinates["z"][2:4].mean()) == pytest.approx(
            whole[..., 2:4].mean(-1)
        )


def test_version_1_opens_whole():
    result = stored("version-1")  # 1 pA of 1 keV protons across 1 kV in 10 mm.
    potential = result.field("phi")
    assert (potential.axes, potential.unit) == (("r", "z"), "V")
    assert potential.at(r=1.5e-3) == pytest.approx(-1e5 * potential.coordinates["z"], abs=1e-4)
    assert result.field("E/z")[...] == pytest.approx(1e5, rel=1e-6)
    figures = result.diagnostics("exit")
    assert (1e9 * figures["power"], figures["energy_mean"] / constants.e) == pytest.approx(
        (2, 2000), rel=1e-5
    )
    assert (result.meniscus, len(result.trajectories()), len(result.history["residual"])) == (
        None,
        2,
        3,
    )
    with hpcsim.open_result(VERSION_1) as again, pytest.warns(UserWarning, match="rough"):
        assert again.diagnostics(5e-3)["energy_mean"] / constants.e == pytest.approx(1500, rel=1e-5)
    with pytest.raises(hpcsim.InputError, match="Run the case again"):
        result.landings("z_max")


def test_an_old_result_with_electrodes_still_shows_them_and_its_meniscus(tmp_path):
    new, path = stored("rz"), tmp_path / "old.h5"
    shutil.copy(new.path, path)
    with h5py.File(path, "r+") as file, h5py.File(VERSION_1) as old:
        for name in {*file["hpcsim"]} - {*old["hpcsim"]} | {"summary"}:
            del file["hpcsim"][name]
        file["hpcsim/summary"] = json.dumps(
            {key: new.summary[key] for key in stored("version-1").summary}
        )
    old = hpcsim.open_result(path)
    assert old.meniscus == pytest.approx(new.meniscus, abs=0.25e-3)
    for rough, smooth in zip(old.outlines(View()), new.outlines(View()), strict=True):
        assert rough.hausdorff_distance(smooth) < 0.4e-3


def test_the_field_on_nodes_is_the_gradient_of_the_potential():
    result = stored("3d")
    potential, inner = result.field("phi"), np.s_[1:-1, :-1, 1:20]
    gradients = np.gradient(potential[...], *potential.coordinates.values())
    gradients[1][:, 0] = 0  # The mirror.
    for axis, gradient in zip("xyz", gradients, strict=True):
        assert result.field(f"E/{axis}")[inner] == pytest.approx(-gradient[inner], abs=0.1)
    assert result.field("B")[2, 3, 4] == pytest.approx(0.02)


def test_a_slice_of_a_large_result_does_not_load_the_whole(tmp_path):
    path = tmp_path / "large.h5"
    shutil.copy(stored("3d").path, path)
    case = hpcsim.change_case(stored("3d").case, {"grid.spacing": "0.02 mm"})
    with h5py.File(path, "r+") as file:  # 1.4 GB a field, of which nothing is on the disk.
        del file["hpcsim/case"]
        file["hpcsim/case"] = case.resolved()
        for name in "phi", "E/x", "E/y", "E/z", "electrode":
            del file[f"data/0/meshes/{name}"]
            file.create_dataset(f"data/0/meshes/{name}", case.nodes.shape, float, fillvalue=-2)
    tracemalloc.start()
    result = hpcsim.open_result(path)
    assert result.field("phi")[:, 7, :].shape == (601, 1151)
    assert result.field("E").at(z=0.01)[5, 5] == pytest.approx(np.sqrt(12))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6


def test_mistakes_are_named(tmp_path):
    result = stored("3d")
    (tmp_path / "cut.h5").write_bytes(result.path.read_bytes()[:50_000])
    h5py.File(tmp_path / "other.h5", "w").close()
    with h5py.File(shutil.copy(VERSION_1, tmp_path / "newer.h5"), "r+") as file:
        file["hpcsim"].attrs["formatVersion"] = 99
    for action, message in [
        (lambda: hpcsim.open_result(tmp_path), "no such file"),
        (lambda: hpcsim.open_result(tmp_path / "cut.h5"), "not a whole result"),
        (lambda: hpcsim.open_result(tmp_path / "other.h5"), "not a whole result"),
        (lambda: hpcsim.open_result(tmp_path / "newer.h5"), "version 99"),
        (lambda: result.field("Phi"), 'Did you mean "phi"'),
        (lambda: result.field("phi").at(r=0), "no such axis"),
        (lambda: result.field("phi").at(z=1), "off the grid"),
        (lambda: result.particles("before"), "several"),
        (lambda: result.particles("befor", ODD_BEAM), 'Did you mean "before"'),
        (lambda: hpcsim.change_case(result.case, {"grid.spacing": 3}), "no unit"),
    ]:
        with pytest.raises(hpcsim.InputError, match=message):
            action()


def test_everything_works_without_the_solvers_libraries_and_the_input_files(tmp_path, world):
    import trimesh

    trimesh.creation.annulus(2.2, 9, 2, sections=64).export(tmp_path / "ring.stl")
    ring = {
        "name": "ring",
        "potential": "-500 V",
        "stl": {"file": str(tmp_path / "ring.stl"), "unit": "mm"},
    }
    changes = {"electrode": [ring | {"offset": ["0 mm", "0 mm", "9 mm"]}], "solver.max_rounds": 1}
    hpcsim.run(hpcsim.change_case(stored("3d").case, changes), tmp_path, world)
    (tmp_path / "ring.stl").unlink()
    script = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["mpi4py", "petsc4py", "numba", "matplotlib.pyplot"]))
        import hpcsim, hpcsim.plots.report, hpcsim.results.export, hpcsim.cli.actions.emittance
        from hpcsim.geometry.views import View
        result = hpcsim.open_result(sys.argv[1])
        hpcsim.plot(result).savefig(sys.argv[1] + "/picture.png", dpi=30)
        print(result.outlines(View())[0].area, result.diagnostics(0.005)["current"])
    """
    process = launch(
        "-c", script, tmp_path, env={"H5PY_ALWAYS_USE_MPI": "", "H5PY_NEVER_USE_MPI": "1"}
    )
    assert process.returncode == 0, process.stderr
    assert list(map(float, process.stdout.split())) == pytest.approx(
        [2e-6 * (4.8 + 2.8), 30e-6], rel=2e-3
    )
