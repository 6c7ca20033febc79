"""Envelopes and particles, against the KV equations and against geometry."""

import numpy as np
import pytest
from beamlines import MASS, RIGIDITY, VOLTS, beam, drift, element, line, tabulated
from scipy import constants
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import dawsn

from hpcsim import optics
from hpcsim.optics import transport
from hpcsim.optics.tracking.space_charge import Spot, linear_fields

SIZES = "x_rms", "y_rms", "xp_rms", "yp_rms", "alpha_x", "alpha_y", "beta_x", "emittance_y"


def perveance(current, volts=VOLTS):
    speed = np.sqrt(2 * constants.e * volts / MASS)
    return constants.e * current / (2 * np.pi * constants.epsilon_0 * MASS * speed**3)


def values(moments, keys=SIZES):
    return [moments[key] for key in keys]


def test_the_envelope_reproduces_the_tantalum_example():
    tantalum = {"mass": "181 u", "charge": 20, "name": "Ta", "radius": "15 mm", "current": "120 mA"}
    summary = transport(line(drift(0.1), beams=[tantalum | {"energy_per_charge": "60 kV"}]))
    for moments in summary["exit"], summary["envelope"]["exit"]["Ta"]:
        assert 2 * moments["x_rms"] == pytest.approx(20.03e-3, abs=5e-6)
    assert summary["converged"]
    assert values(summary["exit"], ["emittance_x", "alpha_x"]) == [0, None]


@pytest.mark.parametrize("source", ["kv", "waterbag", "gaussian"])
def test_a_doublet_follows_the_kv_equations(source):
    stretches = [(0.1, 0, 0.0), (0.1, 0.9, 0.5), (0.08, 0, 1.0), (0.1, -1.0, 0.0), (0.2, 0, 0.8)]
    elements = [
        element("quadrupole", length=length, gradient=gradient, compensation=share)
        for length, gradient, share in stretches
    ]
    start = beam(source=source, current="8 mA", alpha_y=0.5, emittance_y="5 mm mrad")
    summary = transport(line(*elements, beams=[start]))

    emittances, alphas = np.array([40e-6, 20e-6]), np.array([-1, 0.5])
    state = np.concatenate([np.sqrt(0.4 * emittances), -alphas * np.sqrt(emittances / 0.4)])
    for length, gradient, share in stretches:

        def rates(_, state, focus=gradient / RIGIDITY, left=1 - share):
            radii = state[:2]
            forces = (
                2 * left * perveance(8e-3) / radii.sum()
                + emittances**2 / radii**3
                - focus * radii * [1, -1]
            )
            return np.concatenate([state[2:], forces])

        state = solve_ivp(rates, (0, length), state, rtol=1e-10, atol=1e-12).y[:, -1]
    wanted = [*state[:2] / 2, *-state[:2] * state[2:] / emittances]
    assert values(summary["exit"], SIZES[:2] + SIZES[4:6]) == pytest.approx(wanted, rel=3e-4)
    assert values(summary["envelope"]["exit"]["H+"]) == pytest.approx(values(summary["exit"]))


def test_an_accelerated_beam_follows_the_paraxial_envelope_equation():
    z = np.linspace(0, 0.2, 401)

    def volts(z):
        step = np.tanh((z - 0.1) / 0.015)
        slope = (1 - step**2) / 0.015
        return 30e3 + 20e3 * (1 + step), 20e3 * slope, -40e3 * step * slope / 0.015

    def rates(z, state):
        (radius, slope), (volt, first, second) = state, volts(z)
        inwards = first * slope / (2 * volt) + second * radius / (4 * volt)
        return slope, perveance(0.02, volt) / radius + 40e-6**2 * VOLTS / volt / radius**3 - inwards

    radius = solve_ivp(rates, (0, 0.2), [4e-3, 1e-2], rtol=1e-10, max_step=0.005).y[0, -1]
    lens = tabulated("round_lens", z, -volts(z)[0])
    summary = transport(line(lens, beams=[beam(current="20 mA")]))
    assert 2 * summary["exit"]["x_rms"] == pytest.approx(radius, rel=3e-4)
    assert summary["exit"]["energy"] / constants.e == pytest.approx(70e3, rel=1e-5)
    assert summary["exit"]["emittance_x"] == pytest.approx(10e-6 * np.sqrt(3 / 7), rel=5e-5)


def test_coupled_space_charge_does_not_depend_on_the_axes():
    """A round beam in a turned line is the turned beam."""

    def covariance(angle):
        elements = [
            element("quadrupole", length=0.1, gradient=0.8, rotation=angle),
            element("solenoid", length=0.2, field=0.15),
            drift(0.2),
        ]
        moments = transport(line(*elements, beams=[beam(current="10 mA")]))["exit"]
        return np.array(values(moments, SIZES[:4])) ** 2

    upright, turned, swapped = map(covariance, (0, 37, 90))
    assert swapped == pytest.approx(upright[[1, 0, 3, 2]])
    assert turned.reshape(2, 2).sum(axis=1) == pytest.approx(upright.reshape(2, 2).sum(axis=1))
    assert turned != pytest.approx(upright, rel=0.1)


def test_brillouin_flow_keeps_its_radius():
    field = 2 * RIGIDITY * np.sqrt(perveance(0.01)) / 5e-3
    cold = beam(radius="5 mm", current="10 mA")
    summary = transport(line(element("solenoid", length=0.7, field=field), beams=[cold]))
    assert summary["exit"]["x_rms"] == pytest.approx(2.5e-3, rel=2e-4)


def test_a_beam_that_is_born_in_a_solenoid_has_the_magnetic_emittance():
    argon = beam(species="Ar8+", radius="4 mm", energy="1200 keV")
    source = element("solenoid", length=1e-3, field=1, starts_in_field=True)
    summary = transport(line(source, drift(0.1), beams=[argon]))
    assert summary["exit"]["emittance_n_x"] == pytest.approx(0.1289e-6, rel=5e-4)


def test_a_warm_disc_has_the_thermal_emittance_and_its_divergence():
    warm = beam(radius="4 mm", transverse_temperature="1 eV", divergence="-20 mrad", x="1 mm")
    moments = transport(line(drift(0.2), beams=[warm | {"direction": [0.01, 0, 1]}]))["exit"]
    assert moments["emittance_n_x"] == pytest.approx(0.06529e-6, rel=5e-4)
    assert moments["x_rms"] == pytest.approx(0.2 * np.sqrt(1 / (2 * VOLTS)), rel=1e-4)
    assert moments["x_mean"] == pytest.approx(3e-3)


def test_two_halves_of_a_beam_act_like_the_whole():
    elements = element("quadrupole", length=0.1, gradient=0.5, rotation=20), drift(0.3)
    whole = transport(line(*elements, beams=[beam(current="10 mA")]))
    halves = [beam(name="a", current="3 mA"), beam(name="b", current="7 mA")]
    assert values(transport(line(*elements, beams=halves))["exit"]) == pytest.approx(
        values(whole["exit"])
    )


def test_each_species_feels_the_charge_of_all():
    """Over a short way, the slope at the edge is L qE / pv, with the summed line charge."""
    beams = [
        beam(name="probe", radius="2 mm"),
        beam(species="Ar2+", radius="8 mm", current="1 mA"),
        beam(name="beside", species="H-", radius="1 mm", x="30 mm"),
    ]
    planes = transport(line(drift(1e-3), beams=beams))["planes"]["exit"]
    inside, outside = optics.beam_field(
        *optics.ion("Ar2+"), 15e3, 1e-3, 8e-3, np.array([2e-3, 0.03])
    )
    assert 2 * planes["probe"]["xp_rms"] == pytest.approx(1e-3 * inside / (2 * VOLTS), rel=1e-3)
    assert planes["beside"]["xp_mean"] == pytest.approx(-1e-3 * outside / (2 * VOLTS), rel=1e-3)


def test_the_field_beside_a_tilted_ellipse_is_coulombs():
    root = np.array([[4e-3, 0], [1.5e-3, 1e-3]])
    (xx, xy), (_, yy) = root @ root.T
    spots = [Spot(1.0, 0.0, 0.0, xx, xy, yy), Spot(1.0, 3e-3, 6e-3, 1e-12, 0.0, 1e-12)]
    field = linear_fields(spots, [1e-3, 0], [1e3, 1e3])[1] @ [1, 3e-3, 6e-3]
    radii, angles = np.meshgrid(np.sqrt((np.arange(300) + 0.5) / 300), np.arange(200) * np.pi / 100)
    offsets = [[3e-3], [6e-3]] - 2 * root @ np.reshape(
        [radii * np.cos(angles), radii * np.sin(angles)], (2, -1)
    )
    wanted = (
        np.mean(offsets / np.sum(offsets**2, axis=0), axis=1)
        * 1e-6
        / (2 * np.pi * constants.epsilon_0)
    )
    assert field == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("source", "hole", "share"),
    [
        ("kv", {"radius": 3e-3}, 9 / 16),
        ("gaussian", {"radius": 3e-3}, 1 - np.exp(-9 / 8)),
        ("waterbag", {"radius": 3e-3}, 1 - (1 - 9 / 24) ** 2),
        ("gaussian", {"half_width": 2e-3}, 0.6827),
        ("gaussian", {"half_height": 2e-3, "half_width": 2e-3, "rotation": 30}, 0.6827**2),
        ("kv", {"half_height": 0.1, "y": 0.1}, 0.5),
    ],
)
def test_apertures_pass_their_share(source, hole, share):
    start = beam(source=source, current="2 mA", particles=10_000)
    summary = transport(line(element("aperture", name="plate", **hole), beams=[start]))
    assert summary["exit"]["transmission"] == pytest.approx(share, abs=0.005)
    assert summary["currents"]["H+"] == {
        "launched": 2e-3,
        "elements": {"plate": pytest.approx(2e-3 - summary["exit"]["current"])},
        "exit": summary["exit"]["current"],
    }


def test_a_pipe_scrapes_all_along_and_lost_current_stops_pushing():
    cone = beam(radius="2 mm", divergence="40 mrad", particles=5000)
    passed = transport(line(drift(0.2, radius=5e-3), beams=[cone]))["exit"]["transmission"]
    assert passed == pytest.approx(0.25, abs=0.003)

    wide = beam(radius="10 mm", current="20 mA", particles=5000)
    summary = transport(line(element("aperture", radius=5e-3), drift(0.3), beams=[wide]))
    radius = optics.spreading_radius(perveance(5e-3), 5e-3, 0.3)
    assert 2 * summary["exit"]["x_rms"] == pytest.approx(radius, rel=0.01)


def test_a_momentum_spread_is_dispersed():
    thin = beam(radius="1 µm", momentum_spread=0.01)
    moments = transport(line(element("sector_magnet", radius=0.5, angle=90), beams=[thin]))["exit"]
    assert values(moments, ["x_rms", "xp_rms"]) == pytest.approx([0.005, 0.01], rel=1e-4)


def test_a_species_that_turns_back_is_lost_with_a_warning():
    beams = [beam(species="Ar+"), beam(current="1 mA"), beam(species="He+", energy="1 keV")]
    gap = element("gap_lens", name="gap", length=0.05, voltage=2e3)
    magnet = element("sector_magnet", name="magnet", radius=0.5, angle=90, entrance_angle=20)
    summary = transport(line(gap, magnet, drift(0.1), beams=beams))
    assert [each["transmission"] for each in summary["planes"]["exit"].values()] == [1, 0, 0]
    assert summary["planes"]["exit"]["H+"]["x_rms"] is None
    assert summary["currents"]["H+"]["elements"] == {"magnet": pytest.approx(1e-3)}
    assert '"He+" turns back or strays too far in "gap"' in " ".join(summary["warnings"])


def test_fast_electrons_pinch_themselves():
    electrons = beam(species="e-", energy="511 keV", radius="1 mm", current="10 A")
    radius = optics.spreading_radius(2 * 10 / 17045 / 3**1.5, 1e-3, 0.1)  # K = 2 I / I₀ (βγ)³
    assert 2 * transport(line(drift(0.1), beams=[electrons]))["exit"]["x_rms"] == pytest.approx(
        radius, rel=1e-4
    )


@pytest.mark.parametrize("witness", [1e-3, 0.5, 0.8])
def test_a_fast_beam_pinches_another_by_the_speeds_of_both(witness):
    """Beside a line of charge at the speed β c, B is β E / c."""
    spots = [Spot(1.0, x, 0.0, 1e-10, 0.0, 1e-10) for x in (0.0, 0.01)]
    speeds = [0.8 * constants.c, witness * constants.c]
    field = linear_fields(spots, [1.0, 0], speeds)[1] @ [1, 0.01, 0]
    electric = 1 / speeds[0] / (2 * np.pi * constants.epsilon_0 * 0.01)
    assert field[0] == pytest.approx(electric * (1 - 0.8 * witness), rel=1e-6)


def test_slices_are_halved_until_a_tight_waist_is_resolved():
    cone = beam(radius="10 mm", divergence="-50 mrad", current="8 mA")
    tables = line(drift(0.4), beams=[cone], solver={"step": "50 mm"})
    summary, charge = transport(tables), perveance(8e-3)
    waist = 0.01 * np.exp(-(0.05**2) / (2 * charge))
    beyond = 0.4 - optics.spreading_distance(charge, waist, 0.01 / waist)
    assert summary["converged"] and summary["slices"] > 8
    radius = optics.spreading_radius(charge, waist, beyond)
    assert 2 * summary["exit"]["x_rms"] == pytest.approx(radius, rel=2e-3)


@pytest.mark.parametrize("current", [1e-5, 1e-4, 1e-3])
def test_a_cold_beam_settles_through_a_point_focus(current):
    cone = beam(radius="10 mm", divergence="-50 mrad", current=f"{current} A", particles=20)
    summary, charge = transport(line(drift(0.5), beams=[cone])), perveance(current)

    def from_the_waist(radius):  # The spreading integral; the waist is as small as 1e-430 m.
        depth = 0.05**2 / (2 * charge) + np.log(radius / 0.01)
        return radius * dawsn(np.sqrt(depth)) * np.sqrt(2 / charge)

    radius = brentq(lambda each: from_the_waist(0.01) + from_the_waist(each) - 0.5, 0.005, 0.05)
    assert summary["converged"]
    assert 2 * summary["exit"]["x_rms"] == pytest.approx(radius, rel=2e-3)


@pytest.mark.parametrize(("compensation", "count"), [(0, 1), (0.9, 0)])
def test_a_beam_that_its_own_potential_would_slow_gets_a_warning(compensation, count):
    dense = beam(radius="50 mm", current=f"{0.2 / perveance(1)} A")
    summary = transport(line(drift(0.01, compensation=compensation), beams=[dense]))
    assert ["is 20% of its voltage" in each for each in summary["warnings"]] == [True] * count


def test_slices_that_do_not_settle_are_not_called_converged(monkeypatch):
    monkeypatch.setattr("hpcsim.optics.tracking.model._MOST_SLICES", 10)
    cone = beam(radius="10 mm", divergence="-50 mrad", current="8 mA")
    summary = transport(line(drift(0.4), beams=[cone], solver={"step": "50 mm"}))
    assert not summary["converged"]
    assert "more than the tolerance" in summary["verdict"]
