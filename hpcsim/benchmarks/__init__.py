"""The benchmarks behind docs/performance.md. Each yields figures, and judges none of them."""

from typing import NamedTuple

#: Most benchmarks are methods of Runs and of Kernels.
OF_RUNS, OF_KERNELS = ("cases", "ranks", "first", "chopper", "large", "huge"), ("kernels", "stl")
ROBUSTNESS = "robustness"
ALL = *OF_RUNS, *OF_KERNELS, ROBUSTNESS
USUAL = "cases", "ranks", "kernels"


class Figure(NamedTuple):
    """One measured value."""

    name: str
    value: float
    unit: str
