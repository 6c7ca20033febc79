"""Every way to look at a result, on a time-dependent one."""

import json
import re

import numpy as np
import pytest
from openpmd_validator.check_h5 import check_file
from PIL import Image
from scipy import constants
from stored import ODD_BEAM, invoke
from support import grid, mm, protons, volts
from vtkmodules.vtkIOXML import vtkXMLMultiBlockDataReader

import hpcsim
from hpcsim.studies.refine import refine


def sweep():
    """Two plates sweep a thin beam across a slit, once."""

    def plate(name, x, start):
        ramp = {"type": "ramp", "to": f"{-start} V", "start": "10 ns", "rise": "200 ns"}
        return {
            "name": name,
            **volts(start),
            "box": {"x": mm(*x), "z": mm(4, 10)},
            "waveform": ramp,
        }

    slit = [{"box": {"z": mm(26, 28)}}, {"box": {"x": mm(-1.2, 1.2)}}]
    return {
        "grid": grid("2d", 1, x=(-6, 6), z=(0, 32)),
        "boundary": {"z_min": volts(0), "z_max": volts(0)},
        "electrode": [
            plate("upper", (3, 4), 100),
            plate("lower", (-4, -3), -100),
            {"name": "slit", **volts(0), "difference": slit},
        ],
        "beam": [
            protons("slit", 0.3, current_density="1 A/m^2", particles=200) | {"name": ODD_BEAM}
        ],
        "plane": [{"name": "exit", "z": mm(30)}],
        "time": {"duration": "260 ns", "step": "4 ns", "snapshots": 2},
    }


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    assert hpcsim.run(hpcsim.load_case(sweep()), folder)["pulses"]["exit"]["count"] == 1
    with hpcsim.open_result(folder) as opened:
        yield opened


def test_the_validator_and_the_viewer_take_every_snapshot(result):
    from openpmd_viewer import OpenPMDTimeSeries

    assert check_file(str(result.path))[0] == 0
    series = OpenPMDTimeSeries(str(result.path), backend="h5py")
    assert series.t == pytest.approx(4e-9 * series.iterations, rel=1e-9, abs=0)
    assert series.t[-1] == pytest.approx(260e-9, abs=0)
    for number, time in zip(series.iterations, series.t, strict=True):
        values, info = series.get_field("phi", iteration=number)
        upper = values[np.argmin(abs(info.x - 3e-3)), np.argmin(abs(info.z - 7e-3))]
        assert upper == pytest.approx(np.interp(time, [10e-9, 210e-9], [100, -100]), abs=1e-3)
    (name,) = (each for each in series.avail_species if not each.startswith("exit"))
    (ions,) = series.get_particle(["w"], name, iteration=series.iterations[-1])
    charge = result.summary["time"]["charge"][ODD_BEAM]["in_flight"]
    assert ions.sum() * constants.e == pytest.approx(charge, rel=1e-5, abs=0)


def test_the_pulse_picture_and_the_animation(result, tmp_path):
    invoke("plot", result.path, "pulse", "Animation", "-o", tmp_path, "--dpi", 30)
    assert {path.name for path in tmp_path.iterdir()} == {"pulse.png", "animation.gif"}
    with Image.open(tmp_path / "animation.gif") as film:
        assert film.n_frames == len(list(result.clouds())) > 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("plot", "pulse", "-o", "a.gif"), "png"),
        (("plot", "pulse", "animation", "-o", "a.gif"), "several"),
        (("plot", "animation", "-o", "a.png"), ".gif"),
        (("plot", "animation", "plse", "-o", "."), "pulse"),
        (("plot", "envelope", "-o", "a.png"), "time-dependent"),
        (("emittance", "--plane", "20 mm"), "[[plane]]"),
        (("export", "--plane", "20 mm", "-o", "a.csv"), "[[plane]]"),
    ],
)
def test_mistakes_write_nothing(words, message, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in invoke(words[0], result.path, *words[1:], status=2).output
    assert not list(tmp_path.iterdir())


def test_the_report_leads_with_the_pulse(result):
    page = hpcsim.report(result).read_text()
    width = f"{1e9 * result.summary['pulses']['exit']['fwhm']:#.4g}"
    assert page.index("Finished") < page.index(width) < page.index("data:image/gif")
    text = " ".join(re.sub(r"<[^>]*>", " ", page).split())
    assert "upper −100 V" in text.partition("Electrodes, at the end")[2]  # It starts at +100 V.
    for shown in text, invoke("emittance", result.path).stdout:
        assert "exit (z = 30 mm), means from 0 to 260 ns" in shown


def test_exports(result, tmp_path):
    invoke("export", result.path, "-o", tmp_path)
    (reader := vtkXMLMultiBlockDataReader()).SetFileName(str(tmp_path / "result.vtm"))
    reader.Update()
    blocks = reader.GetOutput()
    assert blocks.GetNumberOfBlocks()
    assert all(blocks.GetBlock(n).GetNumberOfPoints() for n in range(blocks.GetNumberOfBlocks()))
    invoke("export", result.path, "-o", tmp_path / "beam.csv")
    found = json.loads(invoke("emittance", tmp_path / "beam.csv", "--json").stdout)
    for key in "current", "x_rms", "emittance_x":
        wanted = result.summary["planes"]["exit"][ODD_BEAM][key]
        assert found[key] == pytest.approx(wanted, rel=1e-4, abs=0)


def test_refine_shortens_the_step_and_judges_the_pulse(result, tmp_path, world):
    study = refine(result.case, tmp_path, world, ratio=1.3, ray_factor=2)
    assert study["converged"]
    runs = {
        name: json.loads((tmp_path / name / "summary.json").read_text()) for name in study["runs"]
    }
    assert [each["time"]["steps"] for each in runs.values()] == [65, 50, 85, 65]
    work = {name: each["time"]["particle_steps"] for name, each in runs.items()}
    assert work["more-rays"] == pytest.approx(2 * work["case"], rel=0.02)
    width = study["pulses"]["exit"]["fwhm"]
    assert width["value"] == pytest.approx(result.summary["pulses"]["exit"]["fwhm"], abs=0)
    assert abs(width["runs"]["finer"] - width["value"]) <= width["error"] < width["value"]
