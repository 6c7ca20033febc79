import pytest
from scipy import constants as codata
from support import config

from hpcsim import InputError, constants, load_case
from hpcsim.case.species import mass_and_charge
from hpcsim.case.units import size_in_si


def beam_with(key, text):
    return load_case(config("triode_rz"), {f"beam.protons.{key}": text}).beams[0]


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("radius", "5.5 mm", 5.5e-3),
        ("radius", "250 µm", 250e-6),
        ("radius", "250μm", 250e-6),
        ("radius", "250 um", 250e-6),
        ("radius", " .1\u00a0in ", 2.54e-3),
        ("radius", "10 mil", 254e-6),
        ("radius", "1.0D-3 m", 1e-3),
        ("z", "−1e−1 cm", -1e-3),
        ("current_density", "120 mA/cm2", 1200),
        ("current_density", "120 mA / cm²", 1200),
        ("current_density", "120 mA cm^-2", 1200),
        ("current_density", "120 mA cm⁻²", 1200),
        ("current_density", "1.2 kA/m**2", 1200),
        ("energy", "30keV", 30e3 * codata.e),
        ("energy", "2 MeV", 2e6 * codata.e),
        ("transverse_temperature", "2 meV", 2e-3 * codata.e),
        ("transverse_temperature", "1200 K", 1200 * codata.k),
        ("mass", "40 u", 40 * codata.atomic_mass),
    ],
)
def test_quantities_as_typed(key, text, value):
    assert getattr(beam_with(key, text), key) == pytest.approx(value, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (5.5, '"5.5 mm"'),
        ("5.5", "no unit"),
        ("5,5 mm", "ambiguous"),
        ("1 500 um", "ambiguous"),
        ("1.2.3 mm", "ambiguous"),
        ("10³ um", "not a known unit"),
        ("5 kV", "not a unit of length"),
        ("5 furlong", "not a known unit"),
        ("5 mm * 2", "not a known unit"),
        ("2 m**9**9**9", "not a known unit"),
        ("nan mm", "does not start with a number"),
        ("1e999 mm", "too large"),
        (True, "must be one length"),
        (["1 mm"], "must be one length"),
    ],
)
def test_quantities_that_are_refused(text, cause):
    with pytest.raises(InputError, match=r"^beam\.protons\.radius: ") as caught:
        beam_with("radius", text)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("name", "daltons", "charge"),
    [  # From the atomic masses of AME2020, less the electrons.
        ("H+", 1.007276, 1),
        ("H-", 1.008374, -1),
        ("H2+", 2.015101, 1),
        ("D-", 2.014650, -1),
        ("e-", 0.00054858, -1),
        ("He2+", 4.001506, 2),
        ("Ar8+", 39.957994, 8),
        ("U35+", 238.03159, 35),
        ("181Ta20+", 180.93703, 20),
    ],
)
def test_species(name, daltons, charge):
    assert mass_and_charge(name) == (pytest.approx(daltons * codata.u, rel=2e-6, abs=0), charge)


@pytest.mark.parametrize("name", ["proton", "Ar", "Xx+", "He3+", "500Ar+", "Ar0+", "O2-", "Tc+"])
def test_species_that_are_refused(name):
    with pytest.raises(ValueError, match=r"\. "):
        mass_and_charge(name)


def test_constants_agree_with_scipy():
    pairs = [
        (constants.ELEMENTARY_CHARGE, codata.e),
        (constants.ELECTRON_MASS, codata.m_e),
        (constants.ATOMIC_MASS, codata.atomic_mass),
        (constants.VACUUM_PERMITTIVITY, codata.epsilon_0),
        (constants.SPEED_OF_LIGHT, codata.c),
        (constants.BOLTZMANN, codata.k),
    ]
    assert [ours / theirs for ours, theirs in pairs] == pytest.approx([1] * 6, rel=1e-8)


@pytest.mark.parametrize(
    ("unit", "size"),
    [("", 1), ("µm", 1e-6), ("kV", 1e3), ("A/V^1.5", 1), ("T^2*m", 1), ("A/mm^2/mrad^2", 1e12)],
)
def test_the_size_of_a_unit_counts_from_the_kilogram(unit, size):
    assert size_in_si(unit) == pytest.approx(size, rel=1e-14, abs=0)
