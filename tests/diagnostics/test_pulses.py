import numpy as np
import pytest

from hpcsim.diagnostics.pulses import pulse_figures, shape_warning

EDGES = np.linspace(0, 100, 2001)
TIMES = (EDGES[1:] + EDGES[:-1]) / 2


def trapezoid(start):
    return np.interp(TIMES - start, [0, 2, 8, 12], [0, 3, 3, 0])


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_train_of_trapezoids_over_a_leak(noise):
    currents = np.maximum(sum(trapezoid(start) for start in (10, 40, 70, 95)), 0.003)
    currents *= 1 + noise * np.random.default_rng(0).normal(size=len(TIMES))
    figures = pulse_figures(EDGES, currents)
    wanted = {"fwhm": 9, "rise_time": 1.6, "fall_time": 3.2, "charge": 27, "peak_current": 3}
    assert {key: figures[key] for key in wanted} == pytest.approx(wanted, rel=4e-3 + 4 * noise)
    assert figures["extinction_ratio"] == pytest.approx(1e-3, rel=0.02)
    assert figures["count"] == 3  # The end of the record cuts the fourth short.


def test_a_gaussian():
    figures = pulse_figures(EDGES, np.exp(-(((TIMES - 50) / 5) ** 2) / 2))
    assert figures["fwhm"] == pytest.approx(5 * np.sqrt(8 * np.log(2)), rel=3e-3)
    assert figures["charge"] == pytest.approx(5 * np.sqrt(2 * np.pi))
    assert figures["time"] == pytest.approx(50)


def test_a_beam_that_stays_on_has_a_rise_and_no_width():
    figures = pulse_figures(EDGES, np.interp(TIMES, [20, 30], [0, 1]), earliest=20)
    assert figures["rise_time"] == pytest.approx(8, rel=1e-3)
    assert figures["fwhm"] is figures["fall_time"] is figures["extinction_ratio"] is None


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_level_record_has_no_pulse(level):
    figures = pulse_figures(EDGES, np.full(len(TIMES), level))
    assert (figures["fwhm"], figures["count"], figures["peak_current"]) == (
        None,
        0,
        pytest.approx(level),
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("per_bin", [2, 5, 20])
def test_shot_noise_is_not_taken_for_pulses(per_bin, seed):
    random, grain = np.random.default_rng(seed), 0.05 * 3 / per_bin
    pulse, steady = (
        pulse_figures(EDGES, random.poisson(shape * 0.05 / grain) * grain / 0.05, grain=grain)
        for shape in (trapezoid(40), np.full(len(TIMES), 3))
    )
    assert (pulse["count"], steady["count"], steady["fwhm"]) == (1, 0, None)
    shot_noise = (27 / grain) ** -0.5
    for key, wanted in ("fwhm", 9), ("charge", 27), ("peak_current", 3):
        assert pulse[key] == pytest.approx(wanted, rel=0.05 + 4 * shot_noise)


def test_a_spike_of_many_particles_is_not_taken_for_noise():
    figures = pulse_figures(EDGES, 1.0 * (np.arange(len(TIMES)) == 500), grain=1e-4)
    assert (figures["fwhm"], figures["peak_current"]) == pytest.approx((0.05, 1))


def test_a_satellite_is_a_leak_and_no_part_of_the_edge():
    figures = pulse_figures(EDGES, trapezoid(40) + 0.3 * trapezoid(10))
    assert figures["rise_time"] == pytest.approx(1.6)
    off = 100 - (51.6 - 40.2) - 2 * 3.2
    assert figures["extinction_ratio"] == pytest.approx(0.3 * 27 / off / 3, rel=0.01)


def test_the_time_of_flight_is_no_extinction():
    currents = np.maximum(trapezoid(60), 0.03) * (TIMES > 45)
    assert pulse_figures(EDGES, currents, earliest=5)["extinction_ratio"] == pytest.approx(0.01)


def test_short_gaps_have_an_extinction():
    currents = np.maximum(3 - trapezoid(30) - trapezoid(60), 0.03)
    assert pulse_figures(EDGES, currents)["extinction_ratio"] == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("height", "doubt"),
    [
        (5, "only about 36% of its charge"),  # 5 · 4 / (5 · 4 + 36)
        (1.5, "about 1.4 times its mean"),  # 1.5 · 40 / (1.5 · 4 + 36)
    ],
)
def test_a_bunching_spike_is_not_taken_for_the_pulse_in_silence(height, doubt):
    currents = np.select([TIMES < 20, TIMES < 25, TIMES < 29, TIMES < 60], [0, 1, height, 1])
    assert doubt in shape_warning(pulse_figures(EDGES, currents))


@pytest.mark.parametrize(
    "currents",
    [
        trapezoid(40) + 0.003,
        np.maximum(1 - ((TIMES - 50) / 20) ** 2, 0),
        1 / (1 + (TIMES - 50) ** 2),
        np.exp(-TIMES / 5) * (TIMES > 20),
        np.interp(TIMES, [20, 30], [0, 1]),
    ],
    ids=["trapezoid", "parabola", "Lorentzian", "decay", "step"],
)
def test_plain_shapes_raise_no_doubt(currents):
    assert shape_warning(pulse_figures(EDGES, currents)) is None
