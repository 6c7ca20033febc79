"""What all tables of a case file share: strictness, and a few plain value types."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

from hpcsim.case.units import Length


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


Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
Number = Annotated[float, Field(strict=True)]
Count = Annotated[int, Field(strict=True, gt=0, le=10**12)]
PositiveLength = Annotated[Length, Field(gt=0)]
