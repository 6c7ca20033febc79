"""The benchmarks behind docs/performance.md. Each yields figures, and judges none of them."""

from typing import NamedTuple


class Figure(NamedTuple):
    """One measured value."""

    name: str
    value: float
    unit: str
