from typing import Annotated, Literal

import pytest
from pydantic import Field

from hpcsim import InputError
from hpcsim.case import units
from hpcsim.case.reading import load_table
from hpcsim.case.table import File, Table


class Drift(Table):
    kind: Literal["drift"]
    length: units.Length


class Buncher(Table):
    kind: Literal["buncher"]
    frequency: units.Frequency


class Line(Table):
    file: File
    parts: tuple[Annotated[Drift | Buncher, Field(discriminator="kind")], ...]


def test_any_model_is_loaded_like_a_case(tmp_path):
    path = tmp_path / "line.toml"
    path.write_text('file = "a.dst"\n[[parts]]\nkind = "buncher"\nfrequency = "1 kHz"', "utf-16")
    line = load_table(Line, path, {"parts.0.frequency": "402.5MHz"})
    assert (line.file, line.parts[0].frequency) == (tmp_path / "a.dst", pytest.approx(402.5e6))
    with pytest.raises(InputError, match=r'^parts\[0\].frequncy: .* mean "frequency"'):
        load_table(Line, path, {"parts.0.frequncy": "1 Hz"})
    with pytest.raises(InputError, match=r"^file: .*docs/line\.md"):
        load_table(Line, {"parts": []}, manual="docs/line.md")


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("3 µs", "s", 3e-6),
        ("1e-5 mbar", "Pa", 1e-3),
        ("2 hPa", "Pa", 200),
        ("760 mTorr", "Pa", 101.325),
        ("2 kW", "W", 2e3),
        ("5 pF", "F", 5e-12),
        ("2 nC", "C", 2e-9),
        ("1 MΩ", "ohm", 1e6),
        ("100 G/cm", "T/m", 1),
        ("4 1/cm²", "1/m^2", 4e4),
        ("4 m⁻²", "1/m^2", 4),
        ("90%", "m/m", 0.9),
        ("2 Wb/m^2", "T", 2),
        ("1 eV/c", "kg*m/s", 5.344286e-28),
    ],
)
def test_units(text, unit, value):
    assert units.Dimension("it", unit, unit).read(text) == pytest.approx(value, rel=1e-6, abs=0)
