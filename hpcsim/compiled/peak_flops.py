"""A kernel that does only arithmetic, to measure the peak speed of a core."""

import numpy as np

from hpcsim.compiled.jit import kernel
from hpcsim.compiled.lanes import double, load, single, store


@kernel
def multiply_and_add(table: np.ndarray, repeats: int) -> None:
    """Run eight independent chains of multiply-adds, so that the core never waits for a result."""
    x = single(load(table, 0))
    a, b, c, d, e, f, g, h = x, 2 * x, 3 * x, 4 * x, 5 * x, 6 * x, 7 * x, 8 * x
    for _ in range(repeats):
        a, b, c, d = 0.5 * a + x, 0.5 * b + x, 0.5 * c + x, 0.5 * d + x
        e, f, g, h = 0.5 * e + x, 0.5 * f + x, 0.5 * g + x, 0.5 * h + x
    store(table, 0, double(a + b + c + d + e + f + g + h) / 16)
