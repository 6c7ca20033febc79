"""Compensation, and runs that continue where another ended."""

import numpy as np
import pytest
from support import (
    assert_same_beam,
    at_exit,
    config,
    converge,
    grid,
    level_of,
    mm,
    protons,
    volts,
    whole,
)

import hpcsim
from hpcsim.simulation.iteration.step import Effort, take_step

pytestmark = pytest.mark.mpi

SMALL = {"grid.spacing": "0.5 mm", "beam.0.particles": 4000}


def lens(world, **overrides):
    return at_exit(converge(config("einzel_rz"), world, SMALL | overrides))


@pytest.mark.parametrize(("factor", "like"), [(1, "0 mA"), (0.75, "1 mA")])
def test_compensation_leaves_the_beam_of_the_remaining_current(factor, like, world):
    compensated = lens(world, **{"compensation": [{"factor": factor}], "beam.0.current": "4 mA"})
    bare = lens(world, **{"beam.0.current": like})
    assert compensated["current"] == pytest.approx(4e-3)
    assert_same_beam(compensated | {"current": bare["current"]}, bare, 1e-3, 1e-3)


def test_regions_and_profiles_of_compensation(world):
    tables = {
        "grid": grid("rz", 1, r=(0, 8), z=(0, 30)),
        "boundary": {"r_max": volts(0)},
        "beam": [protons(size=8, current="1 nA", particles=800)],
        "compensation": [
            {"profile": [["5 mm", 0], ["15 mm", 0.8]]},
            {"factor": 0.2, "z": mm(20, 99), "r": mm(0, 4.25)},
        ],
    }
    with level_of(tables, world) as level:
        density = take_step(level, np.zeros(level.decomposition.owned_shape), Effort()).density
        share = whole(level, -level.plasma_density(density) / density)[:, 0]
    assert share[0, [0, 5, 10, 19, 20, 30]] == pytest.approx([0, 0, 0.4, 0.8, 0.5, 0.2])
    assert share[[3, 4, 5], 25] == pytest.approx([0.2, 0.35, 0.8])


@pytest.fixture(scope="module")
def unsplit(tmp_path_factory, world):
    """The einzel lens, with a plane in the field-free tube behind it."""
    folder, tables = world.bcast(tmp_path_factory.mktemp("unsplit")), config("einzel_rz")
    tables["plane"] = [{"name": "split", "z": "140 mm"}, {"name": "exit", "z": "200 mm"}]
    tables["beam"][0]["energy"] = "30 keV"
    return folder, hpcsim.run(hpcsim.load_case(tables, SMALL), folder, world)


def second_half(folder, geometry, **beam):
    tables = config("einzel_rz")
    across = {"r": (0, 16)} if geometry == "rz" else dict.fromkeys("xy", (0, 16))
    source = {
        "name": "protons",
        "species": "H+",
        "source": "result",
        "file": str(folder),
        "plane": "split",
    }
    return {
        "grid": grid(geometry, 0.5, z=(140, 200), **across),
        "boundary": {} if geometry == "rz" else {"x_min": "mirror", "y_min": "mirror"},
        "electrode": tables["electrode"][2:],
        "beam": [source | beam],
        "plane": [{"name": "exit", "z": "200 mm"}],
    }


@pytest.mark.parametrize(("geometry", "beam"), [("rz", {}), ("3d", {"particles": 20_000})])
def test_a_run_split_at_a_plane_equals_the_unsplit_run(geometry, beam, unsplit, world):
    folder, summary = unsplit
    continued = at_exit(converge(second_half(folder, geometry, **beam), world))
    assert_same_beam(continued, summary["planes"]["exit"]["protons"])


@pytest.mark.parametrize(
    ("beam", "words"),
    [
        ({"plane": "spilt"}, '"protons" at "split"'),
        ({"species": "D+"}, "the stored beam has charge 1 and mass"),
        ({"z": "0 mm"}, "outside the grid"),
        ({"file": __file__}, "not a result"),
        ({"file": "nowhere"}, "does not exist"),
    ],
)
def test_a_stored_beam_that_does_not_suit(beam, words, unsplit, world):
    with pytest.raises(hpcsim.InputError, match=words):
        hpcsim.run(
            hpcsim.load_case(second_half(unsplit[0], "rz", **beam)), unsplit[0] / "not", world
        )


def test_relativistic_rays_keep_their_energy_through_a_file(tmp_path, world):
    folder = world.bcast(tmp_path)
    rays = [
        {"position": mm(x, 0, 30), "direction": [0.01, 0, -1], "energy": "200 keV"} for x in (1, 2)
    ]
    tables = {
        "grid": grid("2d", 1, x=(-4, 4), z=(0, 30)),
        "boundary": {"z_max": volts(0)},
        "beam": [{"species": "e-", "source": "list", "rays": rays}],
        "plane": [{"name": "exit", "z": "10 mm"}],
    }
    hpcsim.run(hpcsim.load_case(tables), folder, world)
    tables["beam"] = [
        {"species": "e-", "source": "result", "file": str(folder), "plane": "exit", "z": "20 mm"}
    ]
    outcome = converge(tables, world)
    assert at_exit(outcome, "e-")["x_mean"] == pytest.approx(1.8e-3)
    speeds = np.linalg.norm(outcome.snapshot.particles["exit", "e-"].velocities, axis=1)
    assert speeds == pytest.approx(0.695314 * 299_792_458, rel=1e-5)


@pytest.mark.parametrize("count", [2000, 4000, 8000])
def test_fewer_rays_from_a_stored_plane_are_the_same_beam(count, tmp_path, world):
    """Round counts are the hard ones: the stored rays repeat in twos, as do their mirror images."""
    folder, mirrors = world.bcast(tmp_path), {"x_min": "mirror", "y_min": "mirror"}
    tables = {
        "grid": grid("3d", 1, x=(0, 6), y=(0, 6), z=(0, 30)),
        "boundary": {"z_max": volts(0), **mirrors},
        "beam": [protons(size=2, transverse_temperature="1 eV", particles=4000)],
        "plane": [{"name": "exit", "z": "10 mm"}],
    }
    wanted = hpcsim.run(hpcsim.load_case(tables), folder, world)["planes"]["exit"]["protons"]
    stored = {
        "spectrum": ["H+"],
        "beam": "protons",
        "source": "result",
        "file": str(folder),
        "plane": "exit",
    }
    changes = {"grid.x.0": "-6 mm", "grid.y.0": "-6 mm", "boundary": {"z_max": volts(0)}}
    got = at_exit(
        converge(tables, world, changes | {"beam": [stored | {"particles": count}]}), "H+"
    )
    noise = 3 / np.sqrt(count)
    assert_same_beam(got, wanted, noise / 2, noise)
    assert abs(got["x_mean"]) < noise * got["x_rms"]


def test_compensation_may_not_reach_into_the_plasma(world):
    with pytest.raises(hpcsim.InputError, match="reaches back to the plasma"):
        converge(config("triode_rz"), world, {"compensation": [{"factor": 0.9}]})


def test_a_source_inside_an_electrode_is_named(world):
    outcome = converge(config("einzel_rz"), world, SMALL | {"beam.0.radius": "18 mm"})
    assert '30% of "protons" starts inside an electrode' in outcome.warnings[0]
