"""The units in which studies show and limit the numbers of a summary."""

import pytest
from scipy import constants

from hpcsim.studies.figures import quantity_of
from hpcsim.studies.limits import Limit


@pytest.mark.parametrize(
    ("key", "value", "shown"),
    [
        ("planes.exit.H+.current", 2e-12, "2.000e-09 mA/m"),
        ("planes.exit.H+.perveance", 2e-8, "0.02000 µA/V^1.5/m"),
        ("planes.exit.H+.x_mean", 1e-20, "0 mm"),
        ("totals.planes.exit.xp_rms", 0.04, "40.00 mrad"),
        ("totals.powers.electrodes.current", 3, "3.000 W/m"),
        ("meniscus.potential", 20, "20.00 V"),
        ("meniscus.depth", 1e-3, "1.000 mm"),
        ("peak_fields.puller.field", 5e6, "5.000 kV/mm"),
        ("pulses.exit.extinction_ratio", 1e-9, "1.000e-09 "),
        ("time.charge.H+.injected", 1e-12, "1.000 pC/m"),
    ],
)
def test_a_figure_is_shown_in_its_unit_however_small(key, value, shown):
    quantity = quantity_of(key, "2d")
    assert f"{quantity.text(value)} {quantity.unit}" == shown


@pytest.mark.parametrize(
    ("key", "bound", "value"),
    [
        ("planes.exit.H+.current", "5 A/m^2", 4),
        ("planes.exit.H+.energy_mean", "500 eV", 400 * constants.e),
        ("planes.exit.H+.emittance_x", "5 mm mrad", 4e-6),
        ("planes.exit.H+.beta_x", "5 m/rad", 4),
        ("planes.exit.H+.transmission", "0.5", 0.4),
        ("planes.exit.H+.transmission", "50 %", 0.4),
        ("planes.exit.H+.perveance", "5e-8", 4e-8),
        ("meniscus.potential", "5 V", 4),
    ],
)
def test_a_limit_takes_any_unit_that_fits(key, bound, value):
    assert Limit.read(f"{key} <= {bound}").slack({key: value}, "1d") == pytest.approx(0.2)
