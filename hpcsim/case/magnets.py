"""The [[magnet]] tables. Each describes a field in a frame of its own, centred on the origin."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from hpcsim.case.placement import Placed
from hpcsim.case.table import FieldUnit, File, LengthUnit, Name, Number, PositiveLength
from hpcsim.case.units import Current, FieldGradient, FluxDensity

AXIAL_COLUMNS = "z", "Bz"
ROUND_COLUMNS = "r", "z", "Br", "Bz"
CARTESIAN_COLUMNS = "x", "y", "z", "Bx", "By", "Bz"

_FieldVector = tuple[FluxDensity, FluxDensity, FluxDensity]


class _Magnet(Placed):
    name: Name | None = None
    scale: Number = 1.0


class Uniform(_Magnet):
    """The same field everywhere."""

    type: Literal["uniform"]
    field: _FieldVector


class Map(_Magnet):
    """A table of the field: on the axis, in (r, z), or in (x, y, z)."""

    type: Literal["map"]
    file: File | None = None
    rows: tuple[tuple[Number, ...], ...] | None = None
    columns: tuple[str, ...]
    length_unit: LengthUnit
    field_unit: FieldUnit

    @field_validator("columns")
    @classmethod
    def _are_known(cls, columns: tuple[str, ...]) -> tuple[str, ...]:
        layouts = AXIAL_COLUMNS, ROUND_COLUMNS, CARTESIAN_COLUMNS
        if sorted(name for name in columns if name != "-") not in map(sorted, layouts):
            choices = "; ".join(", ".join(layout) for layout in layouts)
            raise ValueError(f'these are no field map. In any order, with "-" to skip: {choices}.')
        return columns

    @model_validator(mode="after")
    def _has_numbers(self) -> Self:
        self.require_one_of("file", "rows")
        if any(len(row) != len(self.columns) for row in self.rows or ()):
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
    """Return how messages and --set name a magnet."""
    return f"magnet.{magnet.name}" if magnet.name else f"magnet[{number}]"
