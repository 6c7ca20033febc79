"""Find the quantity and unit of each column of a map, from the file or else from the user."""

import math
import re
from collections.abc import Mapping, Sequence

from hpcsim.case.magnets import MAP_LAYOUTS, coordinates_of
from hpcsim.case.units import FLUX_DENSITY, LENGTH, Dimension
from hpcsim.errors import cause_and_fix
from hpcsim.formats.errors import FormatError
from hpcsim.formats.headings import Column, is_unit
from hpcsim.formats.maps.programs import NO_FIELD, Export
from hpcsim.formats.maps.vocabulary import OTHER_FIELDS

_DIMENSIONS = {"length_unit": LENGTH, "field_unit": FLUX_DENSITY}
_USUAL_COLUMNS = {2: "z Bz", 4: "z r Bz Br", 6: "x y z Bx By Bz"}
# Relative units, such as % or T/A. The user's `scale` multiplies such a field.
_RELATIVE = re.compile(r"%|[^/]*(?:T|G|Gs) ?/ ?[km]?A", re.IGNORECASE)
_USED = {name for layout in MAP_LAYOUTS for name in layout}


def find_meanings(
    export: Export, columns: Sequence[str] | None, units: Mapping[str, str | None]
) -> dict[str, tuple[int, float]]:
    """Return the index and the SI scale of each quantity's column.

    `units` has the user's length_unit and field_unit. One error lists everything missing.
    """
    count = export.table.rows.shape[1]
    heading = export.heading or [Column("", None)] * count
    names = _stated_names(heading) if columns is None else _given_names(columns, heading, export)
    missing = {}
    if not names:
        example = _USUAL_COLUMNS.get(count, " ".join(["z", "Bz", *"-" * (count - 2)])).split()
        missing["columns"] = str(example).replace("'", '"')
    meanings = {}
    for name, number in names.items():
        key = "field_unit" if name.startswith("B") else "length_unit"
        if scale := _scale(heading[number], key, export, units[key]):
            meanings[name] = number, scale
        else:
            missing[key] = f'"{_DIMENSIONS[key].usual}"'
    for key, dimension in _DIMENSIONS.items() if not names else ():
        stated = [getattr(export, key), *(column.unit for column in heading)]
        if not (
            units[key] or export.default_units or any(_size(each, dimension) for each in stated)
        ):
            missing[key] = f'"{dimension.usual}"'
    if missing:
        what = " or ".join(key.replace("_", " ") for key in missing)
        texts = ", ".join(column.text for column in heading if column.text)
        cause = f"the file does not state its {what}"
        lines = ", ".join(f"{key} = {example}" for key, example in missing.items())
        fix = f"Add what holds for it, in the form {lines}."
        raise FormatError(f'{cause} in a known way ("{texts:.200}")' if texts else cause, fix)
    return meanings


def _stated_names(heading: list[Column]) -> dict[str, int]:
    """Return the columns that the heading names, or {} if the heading is not sufficient."""
    quantities = [column.quantity for column in heading]
    if len(heading) == 2 and set(quantities) == {"z", "B"}:
        quantities[quantities.index("B")] = "Bz"
    names = {name: number for number, name in enumerate(quantities) if name and name in _USED}
    if not any(name.startswith("B") for name in names):
        others = [name for name in quantities if name in OTHER_FIELDS]
        if others and (len(heading) > 2 or others != ["|B|"]):
            cause = f"the file holds {OTHER_FIELDS[others[0] or '']}, and no components of B"
            raise FormatError(cause, NO_FIELD)
        return {}
    for name in names:
        if quantities.count(name) > 1:
            fix = 'Choose with columns, which takes "-" for those to skip.'
            raise FormatError(f"the file has {quantities.count(name)} columns of {name}", fix)
    if {"x", "y", "z", "Bx", "By", "Bz"} <= names.keys():
        return {name: number for name, number in names.items() if "r" not in name}
    return names if any(not name.startswith("B") for name in names) else {}


def _given_names(columns: Sequence[str], heading: list[Column], export: Export) -> dict[str, int]:
    try:
        coordinates_of(columns)
    except ValueError as error:
        raise FormatError(*cause_and_fix(error)) from None
    if len(columns) != len(heading):
        line = export.table.lines[0]
        cause = f"line {line} is not {len(columns)} numbers, as columns says, but {len(heading)}"
        raise FormatError(cause, 'Name every column, with "-" for those to skip.')
    names = {name: number for number, name in enumerate(columns) if name != "-"}
    stated = [heading[number].quantity or "" for number in names.values()]
    if sorted(stated) == sorted(names) and stated != list(names):
        texts = ", ".join(column.text for column in heading)
        cause = f'the file has its columns in another order: "{texts:.200}"'
        raise FormatError(cause, "Remove columns. To turn the map, use rotation.")
    for (name, number), quantity in zip(names.items(), stated, strict=True):
        is_axial_magnitude = quantity == "|B|" and len(names) == 2
        is_b = is_axial_magnitude or (quantity == "H" and heading[number].scale(FLUX_DENSITY))
        if name.startswith("B") and quantity in OTHER_FIELDS and not is_b:
            cause = (
                f'the column "{heading[number].text}" holds {OTHER_FIELDS[quantity]}, not {name}'
            )
            raise FormatError(cause, NO_FIELD)
    return names


def _scale(column: Column, key: str, export: Export, given: str | None) -> float | None:
    dimension = _DIMENSIONS[key]
    is_relative = key == "field_unit" and _RELATIVE.fullmatch(column.unit or "")
    if is_relative and not given:
        return None
    if column.unit and not (is_relative or _size(column.unit, dimension)) and is_unit(column.unit):
        cause = f'the column "{column.text}" is in {column.unit}, and so is no {dimension.name}'
        raise FormatError(cause, NO_FIELD)
    stated = next((u for u in (column.unit, getattr(export, key)) if _size(u, dimension)), None)
    try:
        scale = dimension.scale(given) if given else None
    except ValueError as error:
        raise FormatError(*cause_and_fix(error)) from None
    if stated and scale and not math.isclose(scale, _size(stated, dimension) or 0):
        cause = f'the rows of the file are in "{stated}", but {key} is "{given}"'
        raise FormatError(cause, f"Remove {key}. To change the strength of the field, use scale.")
    return scale or _size(stated or export.default_units.get(key), dimension)


def _size(unit: str | None, dimension: Dimension) -> float | None:
    return Column("", None, unit).scale(dimension)
