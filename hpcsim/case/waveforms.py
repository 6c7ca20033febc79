"""The [time] table, and how an electrode's potential changes in a time-dependent run."""

import math
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcsim.case.table import (
    Count,
    File,
    PotentialUnit,
    Table,
    TimeUnit,
)
from hpcsim.case.units import Angle, Frequency, Potential, Time

PositiveTime = Annotated[Time, Field(gt=0)]
_Instant = Annotated[Time, Field(ge=0)]


class Ramp(Table):
    """A linear ramp from the electrode's potential to the potential `to`."""

    type: Literal["ramp"]
    to: Potential
    start: _Instant = 0.0
    rise: PositiveTime

    def at(self, time: float, rest: float) -> float:
        """Return the potential (V) at a time (s). Before the ramp it is `rest` (V)."""
        return float(np.interp(time - self.start, [0, self.rise], [rest, self.to]))

    def levels(self, rest: float) -> tuple[float, float]:
        """Return the two extreme potentials (V)."""
        return rest, self.to

    @property
    def shortest_edge(self) -> float:
        """The duration (s) of its shortest edge."""
        return self.rise


class Pulse(Table):
    """A trapezoid, or a train of them. `width` runs from half way up to half way down."""

    type: Literal["pulse"]
    to: Potential
    start: _Instant = 0.0
    rise: PositiveTime
    fall: PositiveTime | None = None
    width: PositiveTime
    period: PositiveTime | None = None
    count: Count | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        edges = (self.rise + (self.fall or self.rise)) / 2
        if self.width < edges * (1 - 1e-9):
            raise ValueError("the pulse is narrower than its edges. Make its width larger.")
        if self.period and self.period < (self.width + edges) * (1 - 1e-9):
            raise ValueError("one pulse runs into the next. Make the period longer.")
        if (self.count or 1) > 1 and not self.period:
            raise ValueError("several pulses need a period. Add one.")
        return self

    def at(self, time: float, rest: float) -> float:
        """Return the potential (V) at a time (s). Between pulses it is `rest` (V)."""
        time, fall = time - self.start, self.fall or self.rise
        if self.period and time > 0:
            time -= self.period * min(time // self.period, (self.count or math.inf) - 1)
        rising_edge = time / self.rise
        falling_edge = 0.5 + (self.rise / 2 + self.width - time) / fall
        height = min(rising_edge, 1.0, falling_edge)
        return rest + max(height, 0.0) * (self.to - rest)

    def levels(self, rest: float) -> tuple[float, float]:
        """Return the two extreme potentials (V)."""
        return rest, self.to

    @property
    def shortest_edge(self) -> float:
        """The duration (s) of its shortest edge."""
        return min(self.rise, self.fall or self.rise)


class Sine(Table):
    """amplitude · sin(2π · frequency · t + phase), on top of the electrode's potential."""

    type: Literal["sine"]
    amplitude: Potential
    frequency: Annotated[Frequency, Field(gt=0)]
    phase: Angle = 0.0

    def at(self, time: float, rest: float) -> float:
        """Return the potential (V) at a time (s). It oscillates about `rest` (V)."""
        return rest + self.amplitude * math.sin(2 * math.pi * self.frequency * time + self.phase)

    def levels(self, rest: float) -> tuple[float, float]:
        """Return the two extreme potentials (V)."""
        return rest - self.amplitude, rest + self.amplitude

    @property
    def shortest_edge(self) -> float:
        """The time (s) that a peak-to-peak change would take at the steepest slope."""
        return 1 / (math.pi * self.frequency)


class Tabulated(Table):
    """Potential against time, interpolated linearly. It is constant outside the table."""

    type: Literal["table"]
    points: Annotated[tuple[tuple[Time, Potential], ...], Field(min_length=2)] | None = None
    file: File | None = None
    time_unit: TimeUnit | None = None
    potential_unit: PotentialUnit | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        self.require_one_of("points", "file")
        units = self.time_unit, self.potential_unit
        if any((unit is None) != (self.file is None) for unit in units):
            raise ValueError(
                "a file needs time_unit and potential_unit, and points need neither. Mend that."
            )
        if any(later[0] <= earlier[0] for earlier, later in pairwise(self.points or ())):
            raise ValueError(
                "the times must rise from point to point. Sort them, and give a jump a duration."
            )
        return self


Waveform = Annotated[Ramp | Pulse | Sine | Tabulated, Field(discriminator="type")]


class TimeTable(Table):
    """[time]: turns a run into a particle-in-cell run from t = 0 to `duration`."""

    duration: PositiveTime
    step: PositiveTime | None = None
    start: Literal["empty", "steady"] = "empty"
    average_from: _Instant | None = None
    snapshots: Annotated[int, Field(strict=True, ge=0, le=10_000)] = 24
    snapshot_particles: Count = 20_000

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if (self.step or 0) > self.duration:
            raise ValueError("the step is longer than the duration. Check their units.")
        if (self.average_from or 0) >= self.duration:
            raise ValueError(
                "average_from is not before the end. Make it smaller than the duration."
            )
        return self
