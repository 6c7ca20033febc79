"""Other people's readers, on what hpcsim writes."""

import json

import numpy as np
import pytest
from openpmd_validator.check_h5 import check_file
from scipy import constants
from stored import NAMES, ODD_BEAM, ODD_ELECTRODE, ODD_PLANE, invoke, stored
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOLegacy import vtkStructuredPointsReader
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLMultiBlockDataReader

from hpcsim.results import export


@pytest.mark.parametrize("name", NAMES)
def test_the_validator_finds_no_error(name):
    assert check_file(str(stored(name).path))[0] == 0


def viewer(name):
    from openpmd_viewer import OpenPMDTimeSeries

    return OpenPMDTimeSeries(str(stored(name).path), backend="h5py")


@pytest.mark.parametrize("name", ["1d", "2d", "3d"])
def test_the_viewer_has_the_right_axes(name):
    result, series = stored(name), viewer(name)
    potential = result.field("phi")
    values, info = series.get_field("phi", iteration=0)
    assert tuple(info.axes.values()) == potential.axes
    assert np.array_equal(values, potential[...])
    for axis, coordinates in potential.coordinates.items():
        assert getattr(info, axis) == pytest.approx(coordinates)
    along, info = series.get_field("E", "z", iteration=0)
    middle = len(info.z) // 4
    assert info.z[:-1] == pytest.approx(
        (potential.coordinates["z"][1:] + potential.coordinates["z"][:-1]) / 2
    )
    line = (0,) * (along.ndim - 1)
    assert along[line][middle] == pytest.approx(-np.diff(values[line])[middle] / info.dz, rel=1e-5)


@pytest.mark.parametrize("name", ["1d", "2d", "rz", "3d"])
def test_the_viewer_reads_every_field(name):
    series, result = viewer(name), stored(name)
    assert set(series.avail_fields) == {each for each in result.fields if "/" not in each}
    for record, facts in series.fields_metadata.items():
        for axis in facts["avail_components"] if facts["type"] == "vector" else [None]:
            values, info = series.get_field(record, axis, iteration=0)
            assert values.shape == tuple(len(getattr(info, each)) for each in info.axes.values())


def test_the_viewer_understands_rz():
    result, series = stored("rz"), viewer("rz")
    potential = result.field("phi")
    values, info = series.get_field("phi", iteration=0)
    assert tuple(info.axes.values()) == ("r", "z")
    assert info.z == pytest.approx(potential.coordinates["z"])
    upper = slice(len(info.r) // 2, None)
    assert info.r[upper] == pytest.approx(potential.coordinates["r"])
    assert np.array_equal(values[upper], potential[...])
    assert np.array_equal(values[::-1], values)
    across, info = series.get_field("E", "x", iteration=0, theta=0.0)
    assert info.r[upper][:3] == pytest.approx(np.array([0.5, 1.5, 2.5]) * info.dr)
    assert across[upper][:8, 30] == pytest.approx(
        -np.diff(values[upper][:9, 30]) / info.dr, rel=1e-4
    )

    x, momentum, rate = series.get_particle(["x", "uz", "w"], "exit_protons", iteration=0)
    figures = result.summary["planes"]["exit"]["protons"]
    assert rate.sum() * constants.e == pytest.approx(figures["current"])
    assert np.sqrt(np.average(x**2, weights=rate)) == pytest.approx(figures["x_rms"], rel=0.01)
    assert momentum.mean() == pytest.approx(np.sqrt(2 * 29.87 / 938_272), rel=2e-3)


@pytest.mark.parametrize(("name", "plane"), [("3d", ODD_PLANE), ("rz", "exit")])
def test_beamphysics_finds_the_same_emittance(name, plane, tmp_path):
    from beamphysics import ParticleGroup

    result, path = stored(name), tmp_path / "beam.h5"
    invoke("export", result.path, "--plane", plane, "--beam", "protons", "-o", path)
    group, figures = ParticleGroup(str(path)), result.summary["planes"][plane]["protons"]
    own = json.loads(invoke("emittance", path, "--json").stdout)
    for axis in "xy":  # It divides by n - 1, and normalises with each particle's own momentum.
        emittance = np.sqrt(np.linalg.det(group.cov(axis, f"{axis}p")))
        assert emittance == pytest.approx(figures[f"emittance_{axis}"], rel=2e-4)
        assert group[f"norm_emit_{axis}"] == pytest.approx(own[f"emittance_p_{axis}"], rel=2e-4)
        assert group[f"norm_emit_{axis}"] == pytest.approx(figures[f"emittance_n_{axis}"], rel=0.01)
    energy = group["mean_kinetic_energy"]
    assert energy == pytest.approx(figures["energy_mean"] / constants.e, rel=1e-4)


@pytest.mark.parametrize("suffix", ["csv", "h5", "dst", "dat"])
def test_an_exported_later_plane_reads_back(suffix, tmp_path):
    result, path = stored("3d"), tmp_path / f"beam.{suffix}"
    invoke("export", result.path, "--plane", "15 mm", "--beam", ODD_BEAM, "-o", path)
    found = json.loads(invoke("emittance", path, "--json").stdout)
    wanted = result.diagnostics(0.015, ODD_BEAM)
    for key in "current", "x_mean", "x_rms", "emittance_n_y", "alpha_x", "energy_mean":
        assert found[key] == pytest.approx(wanted[key], rel=0.01, abs=0), key


def read(reader, path):
    complaints = []
    for event in "ErrorEvent", "WarningEvent":
        reader.AddObserver(event, lambda *_: complaints.append(path))
    reader.SetFileName(str(path))
    reader.Update()
    assert not complaints
    return reader.GetOutput()


def array(data, name):
    return vtk_to_numpy(data.GetPointData().GetArray(name))


@pytest.mark.parametrize(
    ("suffix", "reader"), [("vti", vtkXMLImageDataReader), ("vtk", vtkStructuredPointsReader)]
)
def test_vtk_fields_on_a_shifted_grid_with_unequal_sides(suffix, reader, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_NODES_AT_ONCE", 2000)
    result = stored("3d")
    invoke("export", result.path, "-o", tmp_path / f"fields.{suffix}")
    image = read(reader(), tmp_path / f"fields.{suffix}")
    assert image.GetDimensions() == (25, 11, 47)
    assert image.GetBounds() == pytest.approx(1e-3 * np.array([-5, 7, 0, 5, -3, 20]))
    x, y, z = np.array([image.GetPoint(number) for number in range(image.GetNumberOfPoints())]).T
    is_metal = (np.hypot(x, y) > 2.6e-3) & (z > 9.1e-3) & (z < 11.2e-3)
    assert np.array_equal(array(image, "electrode") == 0, is_metal)
    assert array(image, "phi")[is_metal] == pytest.approx(-800)
    assert array(image, "phi")[z > 0.0199] == pytest.approx(-1000)
    assert np.allclose(array(image, "B"), [0, 0.02, 0])
    point = {"x": 2e-3, "y": 1e-3, "z": 7e-3}
    wanted = [result.field(f"E/{axis}").at(**point) for axis in "xyz"]
    assert array(image, "E")[image.FindPoint(*point.values())] == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_one_vtk_file_opens_everything(name, tmp_path):
    result = stored(name)
    invoke("export", result.path, "-o", tmp_path)
    whole = read(vtkXMLMultiBlockDataReader(), tmp_path / "result.vtm")
    blocks = {
        whole.GetMetaData(n).Get(whole.NAME()): whole.GetBlock(n)
        for n in range(whole.GetNumberOfBlocks())
    }
    assert len(blocks) == len(list(tmp_path.iterdir())) - 1
    assert blocks["fields"].GetDimensions() == result.case.nodes.shape
    assert np.array_equal(array(blocks["fields"], "phi"), result.field("phi")[...].T.ravel())
    if name == "3d":
        totals, lines = result.summary["totals"], blocks["trajectories"]
        assert lines.GetNumberOfLines() == 2 * 2 * 100
        first = vtk_to_numpy(lines.GetCell(0).GetPoints().GetData())
        assert first == pytest.approx(result.trajectories("protons")[0])
        current = array(blocks[f"plane {ODD_PLANE}"], "current").sum()
        assert current == pytest.approx(totals["planes"][ODD_PLANE]["current"])
        power = array(blocks["landings"], "power").sum()
        assert power == pytest.approx(totals["powers"]["electrodes"][ODD_ELECTRODE])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--format", "csv"), "several"),
        (("--format", "csv", "--beam", "protons", "--plane", "never"), "no ray"),
        (("--format", "cvs", "--beam", "protons"), "csv"),
        (("--format", "dst", "--beam", "protons", "--frequency", "3"), "no unit"),
        (("--count", "10"), "VTK"),
        (("--beam", "protons", "--normal", "1,2"), "three numbers"),
    ],
)
def test_mistakes(words, message, tmp_path):
    assert message in invoke("export", stored("3d").path, "-o", tmp_path, *words, status=2).output
    assert not list(tmp_path.iterdir())


def test_the_result_is_never_overwritten():
    path = stored("rz").path
    assert "also an input" in invoke("export", path.parent, "-o", path, status=2).output
    assert "also an input" in invoke("report", path.parent, "-o", path, status=2).output
