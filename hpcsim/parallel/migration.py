"""Send rows of a table to other ranks."""

import numpy as np

from hpcsim.parallel.startup import Communicator


def migrate(
    communicator: Communicator, rows: np.ndarray, destinations: np.ndarray, *, busy: bool
) -> tuple[np.ndarray, bool]:
    """Send each float64 row to its rank; return those that arrive, and whether work is left.

    Work is left while any rank sends a row or says that it is `busy`. Rows arrive in the order
    of their senders, never in the order of the network, so that a run repeats bit for bit.
    """
    counts = np.bincount(destinations, minlength=communicator.size)
    notices = np.column_stack([counts, np.full_like(counts, busy or len(rows) > 0)])
    replies = np.empty_like(notices)
    communicator.Alltoall(notices, replies)

    width = rows.shape[1]
    arrivals = np.empty((replies[:, 0].sum(), width))
    departures = rows[np.argsort(destinations, kind="stable")]
    communicator.Alltoallv([departures, counts * width], [arrivals, replies[:, 0] * width])
    return arrivals, bool(replies[:, 1].any())
