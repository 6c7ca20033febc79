"""A field or a potential on the axis, from a table, smooth enough for its fourth derivative."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from hpcsim.case.table import Extent, File, LengthUnit, Number, PositiveLength
from hpcsim.formats.errors import FormatError, blaming
from hpcsim.optics.elements.base import Element

_DEGREE = 5
_MOST_PIECES = 400
_FEWEST_BREAKS = 32
_CLOSE_ENOUGH = 2e-6  # The rms misfit, against the range of the values.
_OVERSHOOT = 0.1
_ALIVE = 0.02  # A field that is this share of its peak has not died out.


class AxialProfile:
    """A quintic spline, fitted with no more pieces than the table's noise allows.

    Aberrations depend on derivatives, and a spline through every point would turn the rounding
    of a table into large ones.
    """

    def __init__(
        self, places: np.ndarray, values: np.ndarray, extent: tuple[float, float] | None = None
    ) -> None:
        order = np.argsort(places)
        places, values = places[order], values[order]
        if len(places) < 2 or not (np.diff(places) > 0).all():
            raise FormatError("the table needs two rows or more, each with a z of its own")
        self.start, end = extent or (float(places[0]), float(places[-1]))
        slack = 1e-6 * np.ptp(places)
        if self.start < places[0] - slack or end > places[-1] + slack:
            raise FormatError(f"z reaches beyond the table, {places[0]:g} m to {places[-1]:g} m")
        first = max(np.searchsorted(places, self.start + slack) - 1, 0)
        rows = slice(first, np.searchsorted(places, end - slack) + 1)
        places, values = places[rows], values[rows]
        self.length, self._spline = float(end - self.start), _fitted(places, values)
        fine = np.interp(np.arange(0, len(places) - 1, 0.25), range(len(places)), places)
        excess = np.abs(self._spline(fine) - np.interp(fine, places, values)).max()
        if excess > _OVERSHOOT * np.ptp(values) + 1e-9 * np.abs(values).max():
            raise FormatError("the rows are too far apart, or too uneven, for a smooth curve")

    def __call__(self, place: Any, derivative: int = 0) -> Any:
        """Return the value or a derivative, at places that count from the start."""
        return self._spline(place + self.start, derivative)

    @cached_property
    def breaks(self) -> np.ndarray:
        """Places that include the spline's knots."""
        knots = np.unique(self._spline.t) - self.start
        knots = np.array([0, *knots[(knots > 1e-9) & (knots < self.length - 1e-9)], self.length])
        parts = -(-_FEWEST_BREAKS // (len(knots) - 1))
        return np.interp(np.arange((len(knots) - 1) * parts + 1) / parts, range(len(knots)), knots)

    @cached_property
    def peak(self) -> float:
        """The value of the largest size, with its sign."""
        values = self(np.linspace(0, self.length, 4001))
        return float(values[np.abs(values).argmax()])


def _fitted(places: np.ndarray, values: np.ndarray) -> Any:
    """Return the spline that generalised cross-validation prefers."""
    from scipy.interpolate import make_interp_spline, make_lsq_spline

    count = len(places)
    if count < 30:
        return make_interp_spline(places, values, k=min(3, count - 1))
    best, best_score, pieces = None, np.inf, 4
    while pieces <= min(count // 2, _MOST_PIECES):
        knots = np.pad(np.quantile(places, np.linspace(0, 1, pieces + 1)), _DEGREE, mode="edge")
        spline = make_lsq_spline(places, values, knots, _DEGREE)
        misfit = np.sqrt(np.mean((spline(places) - values) ** 2))
        if misfit <= _CLOSE_ENOUGH * np.ptp(values):
            return spline
        # Each piece counts double, which guards against noise that is not independent.
        if (score := misfit / (count - 1.4 * pieces - _DEGREE)) < best_score:
            best, best_score = spline, score
        pieces = round(pieces * 1.25)
    return best


class TabulatedElement(Element):
    """An element whose field on the axis may come from a table."""

    #: The name of the column of values.
    column: ClassVar[str]

    file: File | None = None
    rows: tuple[tuple[Number, ...], ...] | None = None
    columns: tuple[str, ...] | None = None
    length_unit: LengthUnit | None = None
    z: Extent | None = None
    scale: Number = 1.0
    radius: PositiveLength | None = None
    starts_in_field: bool = False

    @model_validator(mode="after")
    def _has_columns(self) -> Self:
        if any(len(row) != len(self.column_names) for row in self.rows or ()):
            raise ValueError("a row does not match the columns. Give one number for each.")
        return self

    @property
    def column_names(self) -> tuple[str, ...]:
        """Those of the table, unless a file names them itself."""
        return self.columns or ("z", self.column)

    @cached_property
    def profile(self) -> AxialProfile:
        """The values in SI units, before `scale`."""
        with blaming(f"element.{self.name}", "Check the table; docs/transport.md describes it."):
            return AxialProfile(*self._samples(), self.z)

    @abstractmethod
    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the places (m) and the values in SI units."""


def cut_short(element: Element, field: np.ndarray) -> list[str]:
    """Return a warning for each end at which a field, given all along, has not died out."""
    peak = np.abs(field).max()
    ends = [("entrance", field[0])] * (not element.begins_in_field) + [("exit", field[-1])]
    return [
        f'the field of "{element.name}" is {abs(value) / peak:.0%} of its peak at the {end}, '
        "and stops there at a hard edge"
        for end, value in ends
        if abs(value) > _ALIVE * peak
    ]
