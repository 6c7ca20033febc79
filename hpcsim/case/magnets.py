"""The [[magnet]] tables. Each describes a field in a frame of its own, centred on the origin."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from hpcsim.case.placement import Placed
from hpcsim.case.table import FieldUnit, File, LengthUnit, Name, Number, PositiveLength
from hpcsim.case.units import Current, FieldGradient, FluxDensity

#: The columns of a map: on the axis, axisymmetric, in the xy or the xz plane, and in 3D.
MAP_LAYOUTS = tuple(
    (*axes, *(f"B{axis}" for axis in axes)) for axes in ("z", "rz", "xy", "xz", "xyz")
)

_FieldVector = tuple[FluxDensity, FluxDensity, FluxDensity]


def coordinates_of(columns: Sequence[str]) -> str:
    """Return the axes of a map with these columns, such as "rz", or raise ValueError."""
    for layout in MAP_LAYOUTS:
        if sorted(name for name in columns if name != "-") == sorted(layout):
            return "".join(layout[: len(layout) // 2])
    choices = "; ".join(", ".join(layout) for layout in MAP_LAYOUTS)
    raise ValueError(f'these are no field map. In any order, with "-" to skip: {choices}.')


class _Magnet(Placed):
    name: Name | None = None
    scale: Number = 1.0


class Uniform(_Magnet):
    """The same field everywhere."""

    type: Literal["uniform"]
    field: _FieldVector


class Map(_Magnet):
    """A table of the field. Columns and units must be given unless the file states them."""

    type: Literal["map"]
    file: File | None = None
    rows: tuple[tuple[Number, ...], ...] | None = None
    columns: tuple[str, ...] | None = None
    length_unit: LengthUnit | None = None
    field_unit: FieldUnit | None = None

    @field_validator("columns")
    @classmethod
    def _are_known(cls, columns: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if columns is not None:
            coordinates_of(columns)
        return columns

    @model_validator(mode="after")
    def _has_numbers(self) -> Self:
        self.require_one_of("file", "rows")
        if self.rows is None:
            return self
        if not (self.columns and self.length_unit and self.field_unit):
            raise ValueError("rows need columns, length_unit and field_unit. Give all three.")
        if any(len(row) != len(self.columns) for row in self.rows):
            raise ValueError("a row does not match the columns. Give one number for each.")
        return self


class Coil(_Magnet):
    """A winding about z, without iron. `current` is in ampere-turns."""

    type: Literal["coil"]
    radius: PositiveLength
    outer_radius: PositiveLength | None = None
    length: PositiveLength
    current: Current

    @model_validator(mode="after")
    def _has_a_thickness(self) -> Self:
        if (self.outer_radius or self.radius) < self.radius:
            raise ValueError("outer_radius is less than radius. Swap them.")
        return self


class Block(_Magnet):
    """A permanent magnet."""

    type: Literal["block"]
    size: tuple[PositiveLength, PositiveLength, PositiveLength]
    remanence: _FieldVector


class Dipole(_Magnet):
    """A field along y between poles `gap` apart, over an effective length in z."""

    type: Literal["dipole"]
    field: FluxDensity
    length: PositiveLength
    gap: PositiveLength


class Quadrupole(_Magnet):
    """B = gradient * (y, x) in a bore of `radius`, over an effective length in z."""

    type: Literal["quadrupole"]
    gradient: FieldGradient
    length: PositiveLength
    radius: PositiveLength


AnyMagnet = Uniform | Map | Coil | Block | Dipole | Quadrupole
Magnet = Annotated[AnyMagnet, Field(discriminator="type")]


def magnet_key(magnet: AnyMagnet, number: int) -> str:
    """Return the key that names a magnet in messages and in --set."""
    return f"magnet.{magnet.name}" if magnet.name else f"magnet[{number}]"
