"""`hpcsim example`."""

import re
import tomllib
from pathlib import Path

import pytest
from support import CONFIGS, ROOT
from typer.testing import CliRunner

from hpcsim import load_case
from hpcsim.cli.main import app
from hpcsim.installation.examples import examples
from hpcsim.studies.study import read_study

TRIODE = (CONFIGS / "triode_rz.toml").read_bytes()


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def example(*words, status=0):
    result = CliRunner().invoke(app, ["example", *words])
    assert result.exit_code == status, result.output
    return result.output


def files():
    return sorted(str(path) for path in Path().rglob("*") if path.is_file())


def test_every_shipped_file_is_listed_with_a_line_under_its_command():
    listing = example()
    names = [path.stem for path in CONFIGS.rglob("*.toml")]
    names += [path.name for path in (ROOT / "slurm").iterdir()]
    assert sorted(re.findall(r"^  (\S+)  +\S.{5,}$", listing, re.MULTILINE)) == sorted(names)
    groups = {group.splitlines()[0]: group for group in listing.split("\n\n")}
    assert "30 keV protons from a plasma" in groups["For `hpcsim run`:"]
    assert "sns_lebt" in groups["For `hpcsim transport`:"]
    assert "perveance" in groups["For `hpcsim scan`:"]
    assert "run.sbatch" in groups["For `sbatch`:"]
    assert files() == []


@pytest.mark.parametrize(
    ("words", "written"),
    [
        (["triode_rz"], "triode_rz.toml"),
        (["triode_rz.toml"], "triode_rz.toml"),
        (["triode_rz", "-o", "new/folder"], "new/folder/triode_rz.toml"),
        (["triode_rz", "--output", "new/mine.toml"], "new/mine.toml"),
    ],
)
def test_a_case_is_written_as_it_is(words, written):
    assert example(*words) == f"Wrote {written}\n"
    assert files() == [written]
    assert Path(written).read_bytes() == TRIODE


@pytest.mark.parametrize("name", examples())
def test_no_copy_points_into_a_checkout(name):
    example(name)
    assert examples()[name].name in files()
    for path in files():
        assert not re.search(r"\.\./|configs/|slurm/", Path(path).read_text("utf-8"))


def test_a_scan_brings_its_case():
    example("perveance", "-o", "study")
    assert files() == ["study/perveance.toml", "study/triode_rz.toml"]
    study = read_study(Path("study/perveance.toml"), None, None)
    assert study.settings.case.samefile("study/triode_rz.toml")


def test_a_beamline_brings_the_case_whose_result_it_reads():
    example("ecr_analyser_from_result")
    text = Path("ecr_analyser_from_result.toml").read_text("utf-8")
    assert "hpcsim run ecr_rz.toml -o out/ecr\n" in text
    assert tomllib.loads(text)["beam"][0]["file"] == "out/ecr/result.h5"
    assert load_case("ecr_rz.toml").title == load_case(CONFIGS / "ecr_rz.toml").title


def test_a_changed_file_is_replaced_only_by_force():
    example("triode_rz")
    assert "the same" in example("triode_rz")
    Path("triode_rz.toml").write_bytes(b"mine \xff")
    assert "--force" in example("triode_rz", status=2)
    assert Path("triode_rz.toml").read_bytes() == b"mine \xff"
    example("triode_rz", "--force")
    assert Path("triode_rz.toml").read_bytes() == TRIODE


def test_a_changed_companion_is_kept_even_by_force():
    Path("triode_rz.toml").write_text("mine")
    assert "Kept triode_rz.toml, which differs" in example("perveance", "--force")
    assert Path("triode_rz.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["triod_rz"], 'no such example. Did you mean "triode_rz"?'),
        (["triode"], "Choose from: triode_3d, triode_rz."),
        (["pierce"], "pierce_gun_rz"),
        (["../version.py"], "no such example"),
        (["-o", "somewhere"], "no example is named"),
        (["perveance", "-o", "triode_rz.toml"], "itself needs"),
        (["triode_rz", "-o", "plain"], "cannot be written"),
        (["slit_2d", "--force"], "Is a directory"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(words, message):
    Path("plain").touch()
    Path("slit_2d.toml").mkdir()
    assert message in example(*words, status=2)
    assert files() == ["plain"]
