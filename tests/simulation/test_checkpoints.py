"""A run that is stopped and resumed must be the run that was never stopped."""

import json
import shutil

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import QUICK, assert_same_beam, config

import hpcsim
from hpcsim import InputError, load_case
from hpcsim.results.checkpoint import CHECKPOINT_VERSION, Checkpoint, State
from hpcsim.results.identity import first_difference, identity_of
from hpcsim.results.openpmd import Part
from hpcsim.simulation.control.controls import Controls, Observer
from hpcsim.simulation.control.schedule import Decision, Schedule
from hpcsim.simulation.run import observed_run

CASE = load_case(config("triode_rz"), QUICK)
# This one ends above the noise of its rays, in which the round of the stop is a matter of chance.
BRIEF = load_case(config("triode_rz"), QUICK | {"solver.tolerance": 0.05})


class StopAfter(Schedule):
    def __init__(self, rounds):
        super().__init__()
        self.rounds = rounds

    def decide(self, communicator, growth=1):
        self.rounds -= 1
        return Decision(self.rounds == 0, None if self.rounds else "stopped by the test")


def stopped(case, folder, rounds, communicator, **controls):
    controls = Controls(schedule=StopAfter(rounds), **controls)
    return observed_run(case, folder, communicator, Observer(), controls)


def beam(summary):
    return summary["planes"]["exit"]["protons"]


def residuals(folder):
    with h5py.File(folder / "result.h5") as file:
        return file["hpcsim/history/residual"][()]


@pytest.fixture
def folder(world, tmp_path):
    return world.bcast(tmp_path)


@pytest.fixture(scope="module")
def unbroken(world, tmp_path_factory):
    folder = world.bcast(tmp_path_factory.mktemp("unbroken"))
    return hpcsim.run(CASE, folder, world), folder


@pytest.fixture(scope="module")
def unbroken_brief(world, tmp_path_factory):
    folder = world.bcast(tmp_path_factory.mktemp("brief"))
    return hpcsim.run(BRIEF, folder, world), folder


def assert_same_way(case, rounds, unbroken, folder, world, *, stops_alone, resumes_alone):
    wanted = unbroken[0]
    rounds %= wanted["rounds"]

    def on(is_alone, action):
        if is_alone:
            return world.bcast(action(MPI.COMM_SELF) if world.rank == 0 else None)
        return action(world)

    first = on(stops_alone, lambda ranks: stopped(case, folder, rounds, ranks))
    assert (first["converged"], first["stopped"], first["rounds"]) == (False, True, rounds)
    second = on(resumes_alone, lambda ranks: hpcsim.run(case, folder, ranks, resume=True))
    assert (second["converged"], second["resumed_after"]) == (True, rounds)
    assert second["rounds"] == wanted["rounds"]
    # The smoother works rank by rank, so other ranks end a solve elsewhere within its tolerance.
    assert residuals(folder) == pytest.approx(residuals(unbroken[1]), rel=0.2, abs=1e-3)
    assert_same_beam(beam(second), beam(wanted), tolerance=1e-3)
    assert second["seconds"]["total"] > second["seconds"]["rays"]
    world.Barrier()
    assert sorted(path.name for path in folder.iterdir()) == ["result.h5", "summary.json"]


@pytest.mark.mpi
@pytest.mark.parametrize("rounds", [-4, -2])
def test_a_resumed_run_goes_the_same_way(rounds, unbroken, folder, world):
    assert_same_way(CASE, rounds, unbroken, folder, world, stops_alone=False, resumes_alone=False)


@pytest.mark.mpi
@pytest.mark.parametrize("rounds", [1, 6, -4, -2])
@pytest.mark.parametrize("stops_alone", [False, True])
def test_so_does_one_on_other_ranks(rounds, stops_alone, unbroken_brief, folder, world):
    """On a coarse grid, at its end and on the last grid; from one rank to all, and back."""
    ranks = {"stops_alone": stops_alone, "resumes_alone": not stops_alone}
    assert_same_way(BRIEF, rounds, unbroken_brief, folder, world, **ranks)


@pytest.mark.mpi
def test_a_run_may_be_stopped_after_every_round(unbroken_brief, folder, world):
    wanted = unbroken_brief[0]
    for _ in range(wanted["rounds"]):
        summary = stopped(BRIEF, folder, 1, world, resume=True)
    assert (summary["converged"], summary["rounds"]) == (True, wanted["rounds"])
    assert residuals(folder) == pytest.approx(residuals(unbroken_brief[1]), rel=0.02)


def test_a_stop_on_a_coarse_grid_leaves_a_result_that_describes_that_grid(folder, world):
    summary = stopped(CASE, folder, 2, world)
    assert "times the case's spacing" in summary["verdict"]
    with h5py.File(folder / "result.h5") as file:
        stored = load_case(json.loads(file["hpcsim/case"][()]))
        assert file["data/0/meshes/phi"].size == np.prod(stored.nodes.shape)
    assert summary["grid"]["nodes"] == [stored.nodes.shape[0], stored.nodes.shape[2]]
    assert summary["rounds_on_final_grid"] == 0


def test_resuming_on_a_finer_grid_than_the_checkpoint(unbroken, folder, world, monkeypatch):
    stopped(CASE, folder, 3, world)
    monkeypatch.setattr(
        "hpcsim.simulation.iteration.grids.arrangements", lambda *_: []
    )  # Many ranks.
    summary = hpcsim.run(CASE, folder, resume=True)
    assert summary["rounds_on_final_grid"] == summary["rounds"] - 3
    assert_same_beam(beam(summary), beam(unbroken[0]))


def test_without_a_checkpoint_resume_starts_afresh(unbroken, folder):
    summary = hpcsim.run(CASE, folder, resume=True)
    assert (summary["resumed_after"], summary["planes"]) == (None, unbroken[0]["planes"])


def test_a_run_at_its_limit_goes_on_with_a_higher_one(unbroken_brief, folder):
    short = {"solver.tolerance": 0.05, "solver.max_rounds": 2, "title": "short"}
    assert not hpcsim.run(load_case(config("triode_rz"), QUICK | short), folder)["converged"]
    summary = hpcsim.run(BRIEF, folder, resume=True)
    assert summary["resumed_after"]
    assert (summary["converged"], summary["rounds"]) == (True, unbroken_brief[0]["rounds"])


def test_the_checkpoint_of_another_case_is_refused_and_kept(folder, world):
    stopped(CASE, folder, 2, world)
    content = (folder / "checkpoint.h5").read_bytes()
    other = load_case(config("triode_rz"), QUICK | {"electrode.puller.potential": "-33 kV"})
    with pytest.raises(InputError, match=r'electrode\.1\.potential was "-32000 V", and is now'):
        hpcsim.run(other, folder, resume=True)
    hpcsim.run(other, folder)
    assert (folder / "checkpoint.h5").read_bytes() == content
    stopped(other, folder, 1, world)
    assert (folder / "previous-checkpoint.h5").read_bytes() == content


def test_identity_goes_by_the_content_of_files_and_not_by_units(tmp_path):
    def identity(name, text, spacing="0.25 mm"):
        (tmp_path / name).write_text(text)
        magnet = {"type": "map", "file": str(tmp_path / name), "columns": ["z", "Bz"]}
        magnet |= {"length_unit": "mm", "field_unit": "T"}
        tables = config("triode_rz") | {"magnet": [magnet]}
        return identity_of(load_case(tables, {"grid.spacing": spacing}))

    first = identity("a.txt", "0 1\n1 1\n")
    assert first_difference(first, identity("b.txt", "0 1\n1 1\n", "250 um")) is None
    assert "magnet.0.file" in first_difference(first, identity("a.txt", "0 1\n1 2\n"))


@pytest.mark.parametrize("damage", ["cut", "empty", "flipped", "header", "later", "result"])
def test_a_damaged_checkpoint_is_refused(damage, unbroken, folder, world):
    stopped(CASE, folder, 2, world)
    path = folder / "checkpoint.h5"
    if damage in ("cut", "empty"):
        path.write_bytes(path.read_bytes()[: 9000 * (damage == "cut")])
    elif damage == "result":
        shutil.copy(unbroken[1] / "result.h5", path)
    else:
        with h5py.File(path, "r+") as file:
            if damage == "later":
                file.attrs["checkpointVersion"] = CHECKPOINT_VERSION + 1
            else:
                file["header" if damage == "header" else "grids/density"][3] += 1
    with pytest.raises(InputError, match="later hpcsim" if damage == "later" else "damaged"):
        hpcsim.run(CASE, folder, resume=True)


@pytest.mark.mpi
@pytest.mark.parametrize("is_parallel", [True, False])
def test_the_file_gives_back_what_it_took(is_parallel, folder, world, monkeypatch):
    if not is_parallel:
        monkeypatch.setattr("hpcsim.results.hdf5.is_parallel", lambda: False)
    whole = np.arange(world.size * 6.0).reshape(world.size, 2, 3)
    box = slice(world.rank, world.rank + 1), slice(0, 2), slice(0, 3)
    rows = np.full((5 * (world.rank % 2 == 0), 2), world.rank + 0.5)  # Some ranks have none.
    grids = {"field": Part(whole.shape, box, whole[box])}
    tables = {"rays": rows, "none": np.empty((0, 4))}
    Checkpoint(folder, CASE, world).write(State({"step": 7}, grids, tables, {"few": np.ones(2)}))

    stored = Checkpoint(folder, CASE, world)
    assert stored.read_values() == {"step": 7}
    assert (stored.read_grid("field", box) == whole[box]).all()
    got, wanted = (np.vstack(world.allgather(each)) for each in (stored.read_rows("rays"), rows))
    assert got.tolist() == wanted.tolist()
    assert stored.read_rows("none").shape == (0, 4)
    assert stored.read_shared("few").tolist() == [1, 1]


def test_the_time_limit_leaves_room_for_the_next_round(world, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    schedule, decisions = Schedule(max_time=100, interval=25), []
    while not (decisions and decisions[-1].stop):
        clock[0] += 10
        decisions.append(schedule.decide(world))
        if decisions[-1].saves:
            schedule.saved()
    assert clock[0] == 80
    assert [each.saves for each in decisions] == [False, False, True] * 2 + [False, True]

    schedule = Schedule(max_time=100)
    clock[0] += 10
    assert schedule.decide(world, growth=8).stop  # A finer grid comes next.


@pytest.mark.validation
def test_resuming_around_the_switch_to_all_rays(folder, world):
    case = load_case(config("triode_3d"), {"grid.spacing": "1 mm", "beam.0.particles": 8000})
    stopped(case, folder, 8, world)
    wanted = residuals(folder)
    with h5py.File(folder / "result.h5") as file:
        rays = file["hpcsim/history/rays"][()].tolist()
    switch = rays.index(8000)
    assert 1 < switch < 7
    for rounds in switch - 1, switch, switch + 1:
        stopped(case, folder, rounds, world)
        stopped(case, folder, 8 - rounds, world, resume=True)
        with h5py.File(folder / "result.h5") as file:
            assert file["hpcsim/history/rays"][()].tolist() == rays
        assert residuals(folder) == pytest.approx(wanted, rel=0.02)
