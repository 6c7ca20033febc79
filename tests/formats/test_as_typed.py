"""Tables that people type, with whatever stands above and between the numbers."""

import pytest

from hpcsim import InputError
from hpcsim.case.units import Dimension
from hpcsim.formats import read_field_map
from hpcsim.formats.headings import Column


def read(folder, text, field_unit="mT"):
    (folder / "axis.txt").write_text(text)
    keys = {"columns": ["z", "Bz"], "length_unit": "mm", "field_unit": field_unit}
    return read_field_map(folder / "axis.txt", **keys).values.ravel() * 1e3


@pytest.mark.parametrize(
    "title",
    [
        "I = 100 A",
        "R = 5 mm, L = 20 mm",
        "2020-01-01 run 5 coil 3",
        "12/03/2020 10 15",
        "3 D map",
        "z [mm]  Bz [mT/A]",
        "z [mm]  Bz [%]",
        "z [mm]  H [mT]",
    ],
)
def test_titles(title, tmp_path):
    assert read(tmp_path, f"{title}\n0 1.5\n1 2.5\n") == pytest.approx([1.5, 2.5])


@pytest.mark.parametrize("row", ["0 1.O", "0 1 first", "0 n/a", "0 1.O 2"])
def test_a_damaged_row_is_no_title(row, tmp_path):
    with pytest.raises(InputError, match="line 1"):
        read(tmp_path, f"{row}\n1 2\n2 3\n")


def test_a_field_per_ampere_needs_its_unit(tmp_path):
    with pytest.raises(InputError, match="field_unit = "):
        read(tmp_path, "z [mm]  Bz [mT/A]\n0 1\n1 2\n", None)


@pytest.mark.parametrize("row", ["{} {}.5;", "{}\t{}.5,", "{}, {}.5;;;", "{} {},5;", "{},{}.5;"])
def test_stray_separators(row, tmp_path):
    text = "\n".join(row.format(z, z + 1) for z in range(2))
    assert read(tmp_path, text) == pytest.approx([1.5, 2.5])


@pytest.mark.parametrize(("unit", "volts"), [("KV", 1e3), ("kv", 1e3), ("Kv", 1e3), ("MV", 1e6)])
def test_kilovolts_in_any_case(unit, volts):
    assert Column("U", None, unit).scale(Dimension("voltage", "V", "kV")) == volts
