"""Matching, and the shipped beamlines."""

import re

import numpy as np
import pytest
from beamlines import RIGIDITY, beam, drift, element, line
from scipy import constants
from scipy.integrate import solve_ivp
from support import CONFIGS

from hpcsim import optics
from hpcsim.optics import load_beamline, transport
from hpcsim.optics.matching.least_squares import descend

SNS = CONFIGS / "sns_lebt.toml"


def settings(summary):
    return [each["value"] for each in summary["match"]["settings"]]


def test_the_sns_beam_is_matched_by_the_kv_equation_too():
    summary = transport(SNS)
    assert summary["converged"] and summary["exit"]["current"] == pytest.approx(0.05)
    for axis in "xy":
        assert summary["exit"][f"alpha_{axis}"] == pytest.approx(1.5, abs=2e-3)
        assert summary["exit"][f"beta_{axis}"] == pytest.approx(0.06, rel=1e-3)
        assert summary["exit"][f"emittance_n_{axis}"] == pytest.approx(0.2e-6, rel=2e-3)

    mass = optics.ion("H-")[0]
    speed = np.sqrt(2 * constants.e * 65e3 / mass)
    emittance = 4 * 0.2e-6 * constants.c / speed
    perveance = constants.e * 0.05 / (2 * np.pi * constants.epsilon_0 * mass * speed**3)
    state = np.sqrt(emittance * 0.25), 2 * np.sqrt(emittance / 0.25)
    for part in summary["elements"][:-1]:
        focus = (constants.e * part.get("field", 0) / (2 * mass * speed)) ** 2

        def rates(_, state, focus=focus, charge=perveance * (1 - part["compensation"])):
            return state[1], charge / state[0] + emittance**2 / state[0] ** 3 - focus * state[0]

        state = solve_ivp(rates, (0, part["length"]), state, rtol=1e-10, atol=1e-12).y[:, -1]
    twiss = -state[0] * state[1] / emittance, state[0] ** 2 / emittance
    assert twiss == pytest.approx((1.5, 0.06), rel=3e-3)


def test_the_ecr_charge_states_are_separated():
    summary = transport(CONFIGS / "ecr_analyser.toml")
    passed = {name: each["transmission"] for name, each in summary["planes"]["exit"].items()}
    assert passed == {"Ar6+": 0, "Ar7+": 0, "Ar8+": 1, "Ar9+": 0, "Ar11+": 0}
    image = summary["planes"]["image"]
    # The dispersion is 4R; its second order cancels between the two neighbours.
    apart = 4 * 0.4 * (np.sqrt(8 / 7) - np.sqrt(8 / 9))
    assert image["Ar7+"]["x_mean"] - image["Ar9+"]["x_mean"] == pytest.approx(apart, rel=0.03)
    assert apart > 20 * max(image[name]["x_rms"] for name in ("Ar7+", "Ar8+", "Ar9+"))
    magnet = next(each for each in summary["elements"] if each["name"] == "magnet")
    assert magnet["field"] == pytest.approx(optics.dipole_field(*optics.ion("Ar8+"), 15e3, 0.4))


def test_aberrations_are_trimmed_out():
    summary = transport(load_beamline(SNS, {"solver.order": 3, "beam.0.particles": 1000}))
    assert summary["match"]["reached"]
    assert "spherical aberration of hard edges is left out" in summary["warnings"][0]
    assert summary["exit"]["beta_x"] == pytest.approx(0.06, rel=1e-3)
    assert summary["envelope"]["exit"]["H-"]["alpha_x"] != pytest.approx(1.5, abs=5e-3)


def one_lens(bounds, **target):
    lens = element("solenoid", name="lens", length=0.1, field=0)
    vary = [{"element": "lens", "bounds": bounds}]
    return line(drift(0.2), lens, drift(0.3), vary=vary, target=[target])


def test_a_start_without_gradient_does_not_stop_the_search():
    summary = transport(one_lens(["0 T", "0.5 T"], x_rms="2 mm"))
    assert summary["converged"] and summary["exit"]["x_rms"] == pytest.approx(2e-3, rel=1e-3)
    unmatched = transport(one_lens(["0 T", "0.5 T"], x_rms="2 mm"), match=False)
    assert unmatched["match"] is None and unmatched["exit"]["x_rms"] > 5e-3


def test_a_bound_that_is_in_the_way_is_named():
    summary = transport(one_lens(["0 T", "0.1 T"], x_rms="2 mm"))
    assert not summary["converged"] and not summary["match"]["reached"]
    assert "out of reach" in summary["verdict"]
    assert "element.lens.field is at its upper bound" in summary["verdict"]
    assert settings(summary) == pytest.approx([0.1], rel=1e-4)


def test_a_spot_below_the_emittance_limit_gives_the_smallest():
    summary = transport(one_lens(["0 T", "0.5 T"], x_rms="0.1 mm"))
    fields = np.linspace(0.2, 0.45, 2001)[:, None, None] / (2 * RIGIDITY)
    lens = np.cos(0.1 * fields) * np.eye(2) + np.sin(0.1 * fields) * (
        [[0, 1], [0, 0]] / fields - [[0, 0], [1, 0]] * fields
    )
    rows = (np.array([[1, 0.3], [0, 1]]) @ lens @ [[1, 0.2], [0, 1]])[:, 0]
    least = np.sqrt(np.sum(rows @ optics.beam_matrix(-1.0, 0.4, 10e-6) * rows, axis=1).min())
    assert not summary["converged"] and summary["match"]["settings"][0]["at_bound"] is None
    assert summary["match"]["targets"][0]["reached"] == pytest.approx(least, rel=1e-4)


def test_four_quadrupoles_meet_four_twiss_values():
    lenses = [element("quadrupole", length=0.1, gradient=0.5 * (-1) ** n) for n in range(4)]
    vary = [{"element": f"quadrupole{n}", "bounds": ["-3 T/m", "3 T/m"]} for n in (1, 2, 3, 4)]
    wanted = {"alpha_x": 1.5, "beta_x": "0.2 m/rad", "alpha_y": -1, "beta_y": "0.5 m/rad"}
    elements = [each for lens in lenses for each in (drift(0.12), lens)]
    summary = transport(line(*elements, vary=vary, target=[wanted]))
    assert [summary["exit"][key] for key in wanted] == pytest.approx([1.5, 0.2, -1, 0.5], rel=2e-3)


def test_tied_steerers_and_a_plane_on_the_way():
    plates = [element("deflector", name=name, length=0.05, gap=0.04, voltage=0) for name in "ab"]
    elements = *plates, element("marker", name="screen"), drift(0.1)
    vary = [{"element": ["a", "b"], "bounds": ["-1 kV", "1 kV"]}]
    summary = transport(
        line(*elements, vary=vary, target=[{"plane": "screen", "xp_mean": "-10 mrad"}])
    )
    assert settings(summary) == pytest.approx([-0.01 * 30e3 * 0.04 / 0.1] * 2, rel=1e-3)


def test_settings_that_reflect_the_beam_are_avoided():
    shape = {"length": 0.12, "radius": 0.015, "electrode_length": 0.03, "gap": 0.006}
    lens = element("einzel", name="lens", voltage=50e3, **shape)
    vary = [{"element": "lens", "bounds": ["0 kV", "60 kV"]}]
    summary = transport(line(lens, drift(0.2), vary=vary, target=[{"alpha_x": 0}]))
    assert summary["converged"] and abs(summary["exit"]["alpha_x"]) < 1e-3


def test_a_target_that_no_particle_reaches_is_not_met():
    tables = one_lens(["0 T", "0.5 T"], x_rms="2 mm")
    tables["element"].append(element("aperture", radius=1e-3, x=0.2))
    summary = transport(tables)
    assert not summary["converged"] and "the beam is lost" in summary["verdict"]


@pytest.mark.parametrize("radius", [2e-3, 9e-3])
def test_an_aperture_can_be_varied(radius):
    hole, disc = (
        element("aperture", name="hole", radius=radius),
        beam(radius="5 mm", particles=8000),
    )
    vary = [{"element": "hole", "key": "radius", "bounds": ["1 mm", "10 mm"]}]
    target = [{"x_rms": "1.5 mm", "tolerance": 0.005}]
    summary = transport(line(hole, beams=[disc], vary=vary, target=target))
    assert summary["converged"] and settings(summary) == pytest.approx([3e-3], rel=0.01)
    assert re.search(r"judged on the 3[56]\.\d% of", summary["warnings"][0])


def test_a_target_before_all_that_is_varied_is_named():
    summary = transport(one_lens(["0 T", "0.5 T"], plane="drift1", x_rms="1 mm"))
    assert 'nothing is varied before "drift1"' in summary["verdict"]


def test_a_descent_that_heads_for_a_known_minimum_is_cut_short():
    calls = []

    def errors(positions):
        calls.append(positions)
        return np.array([*(positions - 0.4) ** 2, 1e-4])

    best = descend(errors, np.array([0.9, 0.1]), 1e-9)
    count = len(calls)
    assert best.positions == pytest.approx([0.4, 0.4], abs=0.01)
    assert descend(errors, np.array([0.9, 0.1]), 1e-9, [best]).is_near(best)
    assert len(calls) - count < count
