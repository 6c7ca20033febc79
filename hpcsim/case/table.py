"""The strict base class of all tables of a case file, and the value types that they share."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints, ValidationInfo

from hpcsim.case.units import (
    FLUX_DENSITY,
    LENGTH,
    POTENTIAL,
    TIME,
    Angle,
    Beta,
    Current,
    Energy,
    Length,
    Mass,
    Temperature,
)


class Table(BaseModel):
    """An immutable TOML table that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    def require_one_of(self, *keys: str) -> None:
        """Raise ValueError unless exactly one of `keys` is given."""
        given = [key for key in keys if getattr(self, key) is not None]
        if not given:
            raise ValueError(f"{' or '.join(keys)} is missing. Add one of them.")
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} are both given. Keep one of them.")


def _relative_to_case_file(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", ""), path.expanduser()).absolute()


def _ascending(extent: tuple[float, float]) -> tuple[float, float]:
    if extent[0] >= extent[1]:
        raise ValueError("the second end must be above the first. Write [lower, upper].")
    return extent


def _not_zero(vector: tuple[float, ...]) -> tuple[float, ...]:
    if not any(vector):
        raise ValueError("a direction cannot be zero. Write it like [0, 0, 1].")
    return vector


def _not_neutral(charge: int) -> int:
    if charge == 0:
        raise ValueError("a beam cannot be neutral. Give the charge state, such as 1 or -1.")
    return charge


Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
Number = Annotated[float, Field(strict=True)]
Count = Annotated[int, Field(strict=True, gt=0, le=10**12)]
PositiveLength = Annotated[Length, Field(gt=0)]
PositiveMass = Annotated[Mass, Field(gt=0)]
PositiveEnergy = Annotated[Energy, Field(gt=0)]
PositiveBeta = Annotated[Beta, Field(gt=0)]
BeamCurrent = Annotated[Current, Field(ge=0)]
BeamTemperature = Annotated[Temperature, Field(ge=0)]
ChargeState = Annotated[int, Field(strict=True, ge=-1000, le=1000), AfterValidator(_not_neutral)]
Share = Annotated[Number, Field(ge=0, le=1)]
Extent = Annotated[tuple[Length, Length], AfterValidator(_ascending)]
Point = tuple[Length, Length, Length]
Angles = tuple[Angle, Angle, Angle]
Direction = Annotated[tuple[Number, Number, Number], AfterValidator(_not_zero)]
File = Annotated[Path, AfterValidator(_relative_to_case_file)]
LengthUnit = Annotated[str, AfterValidator(LENGTH.checked)]
TimeUnit = Annotated[str, AfterValidator(TIME.checked)]
PotentialUnit = Annotated[str, AfterValidator(POTENTIAL.checked)]
FieldUnit = Annotated[str, AfterValidator(FLUX_DENSITY.checked)]
