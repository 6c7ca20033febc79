"""The electric field at given points, interpolated as it is for rays."""

import numpy as np

from hpcsim.compiled.jit import kernel
from hpcsim.compiled.lanes import LANES
from hpcsim.compiled.vectors import doubles, load_vector, scaled, store_vector
from hpcsim.particles.anchor import anchor_at
from hpcsim.particles.gather import electric_field
from hpcsim.particles.scene import Frame


def electric_field_at(frame: Frame, field: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return rows of E (V/m) at rows of Cartesian points (m) in this rank's ghosted box."""
    block_count = -(-len(points) // LANES)  # Rounded up.
    padded = np.resize(points, (block_count * LANES, 3))
    blocks = np.ascontiguousarray(padded.reshape(-1, LANES, 3).transpose(0, 2, 1))
    _probe(frame, field, blocks)
    return blocks.transpose(0, 2, 1).reshape(-1, 3)[: len(points)]


@kernel
def _probe(frame: Frame, field: np.ndarray, blocks: np.ndarray) -> None:
    for block in blocks:
        anchor = anchor_at(frame, load_vector(block, 0))
        electric = electric_field(frame, field, anchor, scaled(0.0, anchor.start))
        store_vector(block, 0, doubles(electric))
