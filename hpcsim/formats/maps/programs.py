"""Read the field exports of each program. The header identifies the format."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcsim.case.units import LENGTH
from hpcsim.formats.columns import TextTable, read_head, read_table
from hpcsim.formats.errors import FormatError
from hpcsim.formats.headings import Column, find_heading, read_column
from hpcsim.formats.maps.vocabulary import vocabulary
from hpcsim.formats.rows import numbers_in

NO_FIELD = "Export the components of the static flux density B."


@dataclass
class Export:
    """The rows of a map, and the metadata from its file."""

    table: TextTable
    heading: list[Column] | None = None
    length_unit: str | None = None  # Stated for all coordinates.
    field_unit: str | None = None
    default_units: dict[str, str] = field(default_factory=dict)  # The format's default units.
    expected_rows: int = 0
    is_known_cartesian: bool = False  # True if x and y are certainly Cartesian, and not r and z.


def read_export(path: Path) -> Export:
    """Read a map's file, or raise FormatError."""
    head = read_head(path)
    for reader in _comsol, _ansys, _superfish, _opera, _t7:
        if export := reader(path, head):
            return export
    return _with_heading(read_table(path))


def _with_heading(table: TextTable) -> Export:
    """Read the heading and the length unit of a table. CST exports need nothing more."""
    export = Export(table, find_heading(table.titles, table.rows.shape[1], vocabulary))
    export.length_unit = _search(r"^\W*length unit\s*[:,;=][\s\"]*([^\s,;\"]+)", table.titles)
    return export


def _search(pattern: str, lines: list[str]) -> str | None:
    matches = (re.search(pattern, line[:1000], re.IGNORECASE) for line in lines)
    return next((match[1] for match in matches if match), None)


def _comsol(path: Path, head: list[str]) -> Export | None:
    if not _search(r"^\W*version\W+(COMSOL)", head):
        return None
    if _search(r"^%\s*(Grid|Coordinates)\W*$", head):
        cause = "this COMSOL export has the Grid or the Sectionwise layout"
        raise FormatError(cause, "Export it again with the data format Spreadsheet.")
    export = _with_heading(read_table(path))
    export.expected_rows = int(_search(r"^\W*nodes\W+(\d{1,18})", head) or 0)
    export.is_known_cartesian = _search(r"^\W*dimension\W+(\d)", head) == "2"
    return export


def _ansys(path: Path, head: list[str]) -> Export | None:
    content = _search(r'((?:Complex )?(?:Vector|Scalar) data\s+".*")', head)
    if content is None:
        return None
    kind, expression = (part.strip() for part in content.split('"')[:2])
    if kind.lower().startswith("complex"):
        raise FormatError(f'the file holds a complex field, "{expression}", no static B', NO_FIELD)
    inner = re.sub(r"^(?:Smooth\()?(.*?)\)?$", r"\1", expression.replace(" ", ""))
    if letter := re.fullmatch(r"<(\w)x,\1y,\1z>|(\w)_Vector", inner):
        names = [f"{letter[1] or letter[2]}{axis}" for axis in "xyz"]
    else:
        names = [expression] * (3 if kind.lower().startswith("vector") else 1)
    axes = _search(r"^\s*(\w+,\s*\w+,\s*\w+),\s*(?:Vector|Scalar)", head) or "x,y,z"
    table = read_table(path)
    heading = [read_column(name, vocabulary) for name in (*axes.split(","), *names)]
    if len(heading) != table.rows.shape[1]:
        cause = f"the header names {len(heading)} columns, but there are {table.rows.shape[1]}"
        raise FormatError(cause, "Export the field together with its points.")
    usual = {"length_unit": "m", "field_unit": "T"}
    return Export(table, heading, _ansys_length_unit(head, table), default_units=usual)


def _ansys_length_unit(head: list[str], table: TextTable) -> str | None:
    """Return the length unit of the rows: metres, or the unit of the header's corners.

    The rows are usually in metres, whatever unit the corners have. If no unit is stated, choose the
    one in which the extent of the rows best matches the corners.
    """
    if stated := _search(r'Unit:\s*"(\w+)"', head):
        return stated
    corners = re.findall(r"(\S+?)([a-z]+)\b", _search(r"Min:(.*)Grid Size", head) or "")
    try:
        sizes = {
            abs(LENGTH.read(f"{number.lstrip('[')} {unit}")): unit
            for number, unit in corners
            if number != "M"
        }
    except ValueError:
        return None
    if not any(sizes):
        return None
    reach, units = np.nanmax(np.abs(table.rows[:, :3])), ("m", sizes[max(sizes)])
    return min(units, key=lambda unit: abs(np.log(reach * LENGTH.scale(unit) / max(sizes))))


def _superfish(path: Path, head: list[str]) -> Export | None:
    kind = _search(r"^\s*(\w*magnetic|electric) fields (?:for|along|on) ", head)
    if kind is None or not _search("(Superfish|increments)", head):
        return None
    if kind.lower() != "magnetic":
        raise FormatError(f"the file holds {kind.lower()} fields, and no static B", NO_FIELD)
    export = _with_heading(read_table(path))
    increments = _search(r"increments:(\s*\d{1,9}\s+\d{1,9})", head) or "-1"
    export.expected_rows = math.prod(int(count) + 1 for count in increments.split())
    export.is_known_cartesian = True
    return export


def _opera(path: Path, head: list[str]) -> Export | None:
    """Read an Opera table.

    Its header has three counts, a numbered line for each column, and a line that starts with 0.
    """
    heading: list[Column] = []
    for number, line in enumerate(head):
        words = re.sub(r'[;,"]', " ", line).split(maxsplit=1)
        index, text = [*words, "", ""][:2]
        if index == str(len(heading) + 1) and text[:1].isalpha():
            heading.append(read_column(text, vocabulary))
        elif index == "0" and len(heading) > 1 and not numbers_in(text):
            table = read_table(path, skip=number + 1)
            if len(heading) != table.rows.shape[1]:
                cause = f"the header names {len(heading)} columns, not {table.rows.shape[1]}"
                raise FormatError(cause, "Export the table again.")
            system = text.strip(" []").lower()
            length, flux = {"cgs": ("cm", "G"), "si": ("m", "T")}.get(system, (system, None))
            counts = next(filter(None, map(numbers_in, head[:number])), [0])[:3]
            promised = int(min(abs(math.prod(counts)), 1e18))
            return Export(table, heading, length, flux, expected_rows=promised)
        elif words:
            heading = []
    return None


def _t7(path: Path, head: list[str]) -> Export | None:
    """Read a T7 table.

    It holds the ranges of r and z, each with its number of steps, and then Br and Bz. r varies
    fastest.
    """
    numeric = [(number, row) for number, line in enumerate(head) if (row := numbers_in(line))][:4]
    lengths = [len(row) for _, row in numeric]
    if lengths == [3, 1, 3, 4]:
        raise FormatError("this T7 file holds the RF field of a cavity, and no static B", NO_FIELD)
    ranges = [row for _, row in numeric[:2]]
    if lengths != [3, 3, 2, 2] or any(steps % 1 or steps < 0 for *_, steps in ranges):
        return None
    table = read_table(path, skip=numeric[1][0] + 1)
    if (count := math.prod(steps + 1 for *_, steps in ranges)) != len(table.rows):
        cause = f"the T7 header promises {count:.0f} rows, but there are {len(table.rows)}"
        raise FormatError(cause, "Its rows have no coordinates, so it must be whole.")
    places = np.meshgrid(*(np.linspace(low, high, int(steps) + 1) for low, high, steps in ranges))
    rows = np.column_stack([*(place.ravel() for place in places), table.rows])
    heading = [Column(name, name) for name in ("r", "z", "Br", "Bz")]
    usual = {"length_unit": "cm", "field_unit": "G"}
    return Export(TextTable(table.titles, rows, table.lines), heading, default_units=usual)
