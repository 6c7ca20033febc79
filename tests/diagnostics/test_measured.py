"""`hpcsim emittance` on synthetic scans and particle files."""

import json

import numpy as np
import pytest
from scipy import constants
from stored import invoke

EMITTANCE, ALPHA, BETA = 20.0, -1.2, 0.8  # mm mrad, and mm/mrad
X, ANGLE = np.meshgrid(np.linspace(-19, 23, 71), np.linspace(-42, 38, 81))


def signal(noise=0.0, offset=0.0, seed=0, x=X, angle=ANGLE):
    u, v = x - 2, angle + 3
    beam = np.exp(-(u**2 + (ALPHA * u + BETA * v) ** 2) / (2 * BETA * EMITTANCE))
    return beam + offset + noise * np.random.default_rng(seed).normal(size=x.shape)


def table(path, *columns, heading="x [mm],xp [mrad],I [A]", delimiter=","):
    rows = np.column_stack([np.ravel(column) for column in columns])
    np.savetxt(path, rows, delimiter=delimiter, header=heading, comments="", encoding="utf-8")
    return path


def analysed(path, *words):
    return json.loads(invoke("emittance", path, "--json", *words).stdout)


def assert_is_the_beam(found, tolerance=0.03):
    wanted = {"emittance_x": 1e-6 * EMITTANCE, "alpha_x": ALPHA, "beta_x": BETA}
    wanted |= {"x_mean": 2e-3, "xp_mean": -3e-3}
    assert {key: found[key] for key in wanted} == pytest.approx(wanted, rel=tolerance)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("offset", [-0.1, 0.03])
def test_scubeex_recovers_a_gaussian_from_noise_and_an_offset(offset, seed, tmp_path):
    found = analysed(table(tmp_path / "scan.csv", X, ANGLE, 1e-9 * signal(0.01, offset, seed)))
    assert_is_the_beam(found)
    assert (1e9 * found["bias"], 1e9 * found["noise"]) == pytest.approx((offset, 0.01), abs=6e-4)
    assert abs(found["emittance_x"] - 20e-6) < 3 * found["emittance_x_uncertainty"] < 1e-6
    assert found["warnings"] == []


def test_a_threshold_cuts_a_gaussian_as_theory_says(tmp_path):
    path = table(tmp_path / "scan.csv", X, ANGLE, signal(offset=0.2))
    found = analysed(path, "--threshold", "10%", "--species", "H+", "--energy", "30 keV")
    assert found["thresholded"]["emittance_x"] == pytest.approx(
        20e-6 * (1 + 0.1 * np.log(0.1) / 0.9), rel=0.01
    )
    assert found["emittance_90_x"] == pytest.approx(20e-6 * 4.605, rel=0.02)
    assert found["emittance_n_x"] == pytest.approx(20e-6 * 0.0079967, rel=0.002)


def test_padding_foreign_headings_read_backs_and_further_columns(tmp_path):
    jitter = 0.002 * np.random.default_rng(1).normal(size=X.shape)
    columns = (X + jitter).T[::-1], ANGLE.T[::-1], signal(0.003, 0.01).T[::-1], 3 * ANGLE.T, X.T
    padded = [np.append(column, np.zeros(4000)) for column in columns]
    heading = "# X 위치 [mm]\tX 각도 [mrad]\tX 전류량 [A]\tHV 인가 [100V]\tY 전류량 [A]"
    found = analysed(table(tmp_path / "scan.txt", *padded, heading=heading, delimiter="\t"))
    assert_is_the_beam(found, 0.015)
    assert found["samples"] == X.size
    assert "4,000 rows of zeros" in found["warnings"][0]


@pytest.mark.parametrize(
    ("heading", "order", "scale", "words", "warning"),
    [
        ("", (0, 1, 2), 1, (), "taken as mm, mrad"),
        ("x xp I", (0, 1, 2), 1, (), "taken as mm, mrad"),
        ("position_mm angle_mrad current_A", (0, 1, 2), 1, (), None),
        ("signal x'(rad) x(m)", (2, 1, 0), 1e-3, (), None),
        ("", (1, 2, 0), 1e-3, ("--columns", "xp [rad],I,x [m]"), None),
    ],
)
def test_columns_are_told_by_their_units(heading, order, scale, words, warning, tmp_path):
    columns = [(scale * X, scale * ANGLE, signal())[index] for index in order]
    found = analysed(table(tmp_path / "scan", *columns, heading=heading, delimiter=" "), *words)
    assert_is_the_beam(found, 0.002)
    assert [warning in each for each in found["warnings"]] == [True] * bool(warning)


def test_uneven_steps_negative_signals_and_spikes(tmp_path):
    x, angle = np.meshgrid(2 + 6 * np.sinh(np.linspace(-2, 2, 61)), ANGLE[:, 0])
    values = -signal(0.002, 0.05, x=x, angle=angle)
    values[3, 57] += 1.5
    found = analysed(table(tmp_path / "scan.csv", x, angle, values))
    assert_is_the_beam(found)
    assert "negative" in found["warnings"][0]


def test_a_single_column_in_volts_with_a_drifting_baseline(tmp_path):
    """With plates of 100 mm, 5 mm apart and no end spaces, 10 kV give 1 mrad per volt."""
    values = signal(0.003, -0.1) + 0.04 * np.tanh(ANGLE / 20)
    path = tmp_path / "scan.out"
    np.savetxt(path, [0, -19, 23, 0.6, -42, 38, 1, *values.ravel()])
    scanner = "--scanner", "100 mm, 5 mm, 0 mm, 0 mm"
    assert_is_the_beam(analysed(path, "--energy", "10 kV", *scanner))
    assert_is_the_beam(analysed(path, "--energy", "80 keV", "--species", "Ar8+", *scanner))
    bare = analysed(path)
    assert "emittance_x" not in bare
    assert bare["in_volts"]["emittance_x"] == pytest.approx(20e-3, rel=0.03)
    text = invoke("emittance", path, "--plot", tmp_path / "scan.svg").output
    assert all(words in text for words in ("mm V", "--energy", "drifts"))
    assert (tmp_path / "scan.svg").read_text().startswith("<?xml")

    np.savetxt(path, [0, -19, 23, 0.6, -42, 38, 1, *values.ravel()[:-5]])
    assert "71 × 81 samples, but 5746" in invoke("emittance", path, status=2).output


def test_a_beam_beyond_the_rim_is_reported(tmp_path):
    part = np.s_[:, :45]
    found = analysed(table(tmp_path / "scan.csv", X[part], ANGLE[part], signal(0.002)[part]))
    assert "rim" in found["warnings"][-1]


@pytest.mark.parametrize(
    ("values", "words", "message"),
    [
        (np.random.default_rng(0).normal(size=X.shape), (), "no beam"),
        (0 * X, (), "no beam"),
        (np.where(signal() == signal().max(), np.nan, signal()), (), "is empty or no number"),
        (signal(), ("--threshold", "0.1"), "fraction or per cent"),
        (signal(), ("--threshold", "lots"), "--threshold"),
        (signal(), ("--energy", "30"), "no unit"),
        (signal(), ("--species", "Xx+"), "no element"),
        (signal(), ("--plane", "exit"), "does not apply"),
        (signal(), ("--columns", "x [mm],I"), "3 columns"),
        (signal(), ("--plot", "scan.jpg"), ".png"),
    ],
)
def test_mistakes(values, words, message, tmp_path):
    path = table(tmp_path / "scan.csv", X, ANGLE, values)
    assert message in invoke("emittance", path, *words, status=2).output


def test_a_scan_without_its_signal_is_not_taken_for_particles(tmp_path):
    path = table(tmp_path / "scan.csv", X, ANGLE, heading="x [mm],xp [mrad]")
    assert "without its signal" in invoke("emittance", path, status=2).output


def test_particles_need_no_species_for_a_geometric_emittance(tmp_path):
    u, v = np.random.default_rng(0).normal(size=(2, 40_000))
    x, angle = 2 + np.sqrt(EMITTANCE * BETA) * u, -3 + np.sqrt(EMITTANCE / BETA) * (v - ALPHA * u)
    path = table(tmp_path / "beam.csv", x, angle, heading="x [mm],x' [mrad]")
    found = analysed(path, "--threshold", "10", "--plot", tmp_path / "beam.png")
    assert_is_the_beam(found)
    assert not {"emittance_n_x", "energy_mean", "current", "y_rms"} & found.keys()
    assert found["thresholded"]["emittance_x"] == pytest.approx(20e-6 * 0.75, rel=0.04)

    found = analysed(path, "--species", "H+", "--energy", "30 keV")
    assert found["energy_mean"] / constants.e == pytest.approx(3e4)
    assert found["emittance_n_x"] == pytest.approx(20e-6 * 0.0079967, rel=0.02)
    assert found["emittance_p_x"] == pytest.approx(found["emittance_n_x"], rel=1e-3)
