"""The [[beam]] tables."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hpcsim.case.grid import Grid, X, Y
from hpcsim.case.species import mass_and_charge
from hpcsim.case.table import Count, Name, PositiveLength, Table
from hpcsim.case.units import Current, CurrentDensity, Energy, Length, Mass, Temperature

_SIZE_KEYS = {"disc": "radius", "slit": "half_width"}


class Beam(Table):
    """One species, launched along +z from a flat source that is centred on the z axis."""

    name: Name
    mass: Annotated[Mass, Field(gt=0)]
    charge: Annotated[int, Field(strict=True, ge=-1000, le=1000)]
    species: str | None = Field(default=None, exclude=True)
    source: Literal["disc", "slit"]
    z: Length
    radius: PositiveLength | None = None
    half_width: PositiveLength | None = None
    current: Annotated[Current, Field(ge=0)] | None = None
    current_density: Annotated[CurrentDensity, Field(ge=0)] | None = None
    energy: Annotated[Energy, Field(gt=0)]
    transverse_temperature: Annotated[Temperature, Field(ge=0)] = 0.0
    parallel_temperature: Annotated[Temperature, Field(ge=0)] = 0.0
    particles: Count = 20_000

    @model_validator(mode="before")
    @classmethod
    def _expand_species(cls, table: Any) -> Any:
        if not isinstance(table, dict) or "species" not in table:
            return table
        if "mass" in table or "charge" in table:
            raise ValueError("species stands in for mass and charge. Give one or the other.")
        mass, charge = mass_and_charge(str(table["species"]))
        return {"name": table["species"], **table, "mass": f"{mass!r} kg", "charge": charge}

    @field_validator("charge")
    @classmethod
    def _is_charged(cls, charge: int) -> int:
        if charge == 0:
            raise ValueError("a beam cannot be neutral. Give the charge state, such as 1 or -1.")
        return charge

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        self.require_one_of("current", "current_density")
        for source, key in _SIZE_KEYS.items():
            if source != self.source and getattr(self, key) is not None:
                raise ValueError(f"a {self.source} has no {key}. Give it a {self.size_key}.")
        if getattr(self, self.size_key) is None:
            raise ValueError(f'a {self.source} needs a size. Add {self.size_key} = "4 mm".')
        return self

    @property
    def size_key(self) -> str:
        """The key that gives the size of this kind of source."""
        return _SIZE_KEYS[self.source]

    @property
    def size(self) -> float:
        """The radius or half width of the source (m)."""
        return float(getattr(self, self.size_key))

    @property
    def speed(self) -> float:
        """The starting speed along z, without temperature (m/s)."""
        return math.sqrt(2 * self.energy / self.mass)

    def area(self, grid: Grid) -> float:
        """Return the area of the whole source (m²). A slit spans the grid in y, or 1 m in 2d."""
        if self.source == "disc":
            return math.pi * self.size**2
        if grid.geometry == "2d":
            return 2 * self.size
        images = 2 if Y in grid.symmetry_planes() else 1
        return 2 * self.size * images * (grid.upper[Y] - grid.lower[Y])

    def flux(self, grid: Grid) -> float:
        """Return the magnitude of the current density at the source (A/m²)."""
        if self.current is not None:
            return self.current / self.area(grid)
        return self.current_density or 0.0

    def whole_current(self, grid: Grid) -> float:
        """Return the magnitude of the current with mirrors undone (A, or A/m in 2d)."""
        # A mirror that does not cut the source shows a second one.
        planes = grid.symmetry_planes().items()
        twins = sum(place != 0 for axis, place in planes if axis == X or self.source == "disc")
        return self.flux(grid) * self.area(grid) * 2**twins
