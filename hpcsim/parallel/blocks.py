"""Move blocks of nodes between two sets of boxes. A box is its first and stop index by axis."""

import math

import numpy as np

from hpcsim.parallel.startup import Communicator

Blocks = list[tuple[slice, ...]]  # By rank.


def overlaps(box: np.ndarray, others: np.ndarray) -> Blocks:
    """Return, for each of the other boxes, the slices of an array over `box` that it covers."""
    ends = np.clip(others, box[0], box[1]) - box[0]
    return [tuple(map(slice, first, stop)) for first, stop in ends.tolist()]


def add_blocks(
    communicator: Communicator,
    source: np.ndarray,
    departing: Blocks,
    target: np.ndarray,
    arriving: Blocks,
) -> int:
    """Send a block of `source` to each rank, and add the blocks that arrive to `target`.

    Return the number of bytes sent to other ranks.
    """
    sent, received = (
        np.array([math.prod(part.stop - part.start for part in block) for block in blocks])
        for blocks in (departing, arriving)
    )
    departures = np.concatenate([source[block].ravel() for block in departing], dtype=float)
    arrivals = np.empty(received.sum())
    communicator.Alltoallv([departures, sent], [arrivals, received])
    for block, values in zip(arriving, np.split(arrivals, received.cumsum()), strict=False):
        target[block] += values.reshape(target[block].shape)
    return 8 * int(sent.sum() - sent[communicator.rank])


def regroup(
    communicator: Communicator, values: np.ndarray, boxes: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """Redistribute an array from `boxes` to `others`. Both list one box for each rank."""
    box, other = boxes[communicator.rank], others[communicator.rank]
    result = np.zeros(other[1] - other[0])
    add_blocks(communicator, values, overlaps(box, others), result, overlaps(other, boxes))
    return result


def slabs_of(box: np.ndarray, axis: int, count: int) -> np.ndarray:
    """Cut a box across an axis into `count` equal slabs. Some may be empty."""
    slabs, (first, stop) = np.array([box] * count), box[:, axis]
    cuts = first + (stop - first) * np.arange(count + 1) // count
    slabs[:, 0, axis], slabs[:, 1, axis] = cuts[:-1], cuts[1:]
    return slabs
