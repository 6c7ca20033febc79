"""Plain pip, into a venv that sees Debian's packages. These tests need a package index."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from support import CONFIGS, ROOT

SYSTEM_PYTHON = "/usr/bin/python3"
SOURCES = "LICENSE", "MANIFEST.in", "README.md", "configs", "hpcsim", "pyproject.toml"

pytestmark = [
    pytest.mark.validation,
    pytest.mark.timeout(900),
    pytest.mark.skipif(not Path("/usr/lib/petscdir").is_dir(), reason="needs Debian's PETSc"),
]


def run(*words, **options):
    """Keep the settings of pip, but not a way to the checkout."""
    options.setdefault("env", {key: os.environ[key] for key in os.environ.keys() - {"PYTHONPATH"}})
    command = ["/usr/bin/timeout", "600", *map(str, words)]
    process = subprocess.run(command, capture_output=True, text=True, **options)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


def files_of(package):
    paths = package.glob("**/*.*")
    return {path.relative_to(package): path.read_bytes() for path in paths if path.suffix != ".pyc"}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, since a build leaves files behind, and picks up those of the one before."""
    folder = tmp_path_factory.mktemp("source")
    run("cp", "-a", *(ROOT / name for name in SOURCES if (ROOT / name).exists()), folder)
    return folder


@pytest.fixture(scope="module")
def venv(source, tmp_path_factory):
    """`build` makes the wheel from the sdist, so what either lacks is missing here."""
    folder = tmp_path_factory.mktemp("venv")
    run(SYSTEM_PYTHON, "-m", "venv", "--system-site-packages", folder)
    run(folder / "bin/pip", "install", "build")
    run(folder / "bin/pyproject-build", "--outdir", folder / "dist", source)
    run(folder / "bin/pip", "install", *folder.glob("dist/*.whl"))
    yield folder
    # Without variables the kernels go to the home, under a name that no later run will use.
    code = "from hpcsim.compiled.jit import cache_folder; print(cache_folder())"
    shutil.rmtree(run(folder / "bin/python", "-I", "-c", code, env={}).strip())


@pytest.fixture(scope="module")
def package(venv):
    return next(venv.glob("lib/*/site-packages/hpcsim"))


def test_the_wheel_holds_every_file(package):
    examples = {"examples" / path: content for path, content in files_of(CONFIGS).items()}
    assert files_of(package) == files_of(ROOT / "hpcsim") | examples


def test_the_system_keeps_its_h5py_and_the_major_version_of_its_numpy(venv):
    code = "import h5py, numpy; print(h5py.__file__, numpy.__version__.split('.')[0])"
    assert run(venv / "bin/python", "-I", "-c", code) == run(SYSTEM_PYTHON, "-I", "-c", code)


@pytest.mark.parametrize("ranks", [2, 1])
def test_the_triode_runs_without_variables(venv, ranks, tmp_path):
    hpcsim = venv / "bin/hpcsim"
    needs = "env", "PATH=/usr/bin", f"HOME={Path.home()}"  # mpirun itself does not start without.
    mpirun = [*needs, "mpirun", "--allow-run-as-root", "--oversubscribe"]
    launcher = [*mpirun, "--bind-to", "none", "-n", ranks] if ranks > 1 else []
    run(hpcsim, "example", "triode_rz", env={}, cwd=tmp_path)
    run(*launcher, hpcsim, "run", "triode_rz.toml", env={}, cwd=tmp_path)
    run(hpcsim, "report", env={}, cwd=tmp_path)

    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["converged"], summary["ranks"]) == (True, ranks)
    reference = json.loads((ROOT / "tests/reference.json").read_text())["triode_rz"]["protons"]
    for key, wanted in reference.items():
        got = summary["planes"]["exit"]["protons"][key]
        assert got == pytest.approx(wanted["value"], rel=wanted["tolerance"]), key
    assert "<img" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_an_install_from_git_gives_the_same_files(source, venv, package, tmp_path):
    git = "git", "-C", source, "-c", "user.name=Test", "-c", "user.email=test@example.org"
    run(*git, "init")
    run(*git, "add", "--", ".", ":!*.pyc", ":!*.egg-info")
    run(*git, "commit", "--no-gpg-sign", "--message", "Test")
    run(venv / "bin/pip", "install", "--no-deps", "--target", tmp_path, f"git+file://{source}")
    assert files_of(tmp_path / "hpcsim") == files_of(package)
