"""Quasi-random numbers, as functions of a ray's number."""

from functools import cache

import numpy as np

from hpcsim.geometry.surface import GOLDEN_SECTION


def evenly(numbers: np.ndarray, count: int) -> np.ndarray:
    """Return the middles of `count` equal parts of the interval from 0 to 1."""
    return (numbers + 0.5) / count


def golden(numbers: np.ndarray) -> np.ndarray:
    """Return the golden-ratio sequence. Together with `evenly`, it forms a Fibonacci lattice."""
    return _fraction((numbers + 0.5) * GOLDEN_SECTION)


def velocity_turns(numbers: np.ndarray) -> np.ndarray:
    """Return the angle (turns) of a transverse velocity whose size comes from Halton's base 2.

    Halton's base 3 is not used here. Together with base 2, it resonates with the golden section.
    That correlates velocity with position, and makes the error of low moments ten times larger.
    """
    return _fraction((numbers + 0.5) * np.sqrt(3))


def _fraction(values: np.ndarray) -> np.ndarray:
    return values - np.floor(values)  # Ten times faster than % 1.


def halton(numbers: np.ndarray, base: int) -> np.ndarray:
    """Return one coordinate of the Halton sequence: the radical inverse of each number plus 1."""
    table, numbers = _mirrored_digits(base), numbers + 1
    values, place = np.zeros(len(numbers)), 1.0
    while numbers.any():
        rest = numbers // len(table)
        values += place * table[numbers - rest * len(table)]
        numbers, place = rest, place / len(table)
    return values


@cache
def _mirrored_digits(base: int) -> np.ndarray:
    table = np.zeros(1)
    while len(table) < 1000:
        table = ((table[:, None] + np.arange(base)) / base).ravel()
    return table


def gaussian_radius(uniform: np.ndarray) -> np.ndarray:
    """Return the length of a pair of unit Gaussians, as in the Box–Muller transform."""
    return np.sqrt(-2 * np.log1p(-uniform))


def on_circle(radius: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Return rows of x and y for radii, and for angles in turns."""
    return np.column_stack([radius * np.cos(2 * np.pi * turns), radius * np.sin(2 * np.pi * turns)])
