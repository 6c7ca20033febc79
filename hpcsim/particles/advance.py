"""The tracer's kernel: carry a table of rays through one rank's box, a vector of them at a time."""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hpcsim.compiled.jit import helper, inlined, kernel
from hpcsim.compiled.lanes import LANES, bits, load, store, where
from hpcsim.compiled.vectors import Vector, dot, load_vector, read_lane
from hpcsim.geometry.solids import electrode_count, signed_distance
from hpcsim.particles.anchor import anchor_at
from hpcsim.particles.cash_karp import try_step
from hpcsim.particles.deposit import deposit
from hpcsim.particles.events import (
    Log,
    eventful_lanes,
    face_position,
    is_outside,
    note,
    reflect_at_mirror,
    resolve_events,
)
from hpcsim.particles.layout import (
    COLUMNS,
    DURATION,
    END_POSITION,
    FATE,
    LOG_MARK,
    ON_TRAJECTORY,
    POSITION,
    STEP,
    STEPS,
    TIME,
    TRAVELLING,
    UNFINISHED,
    VELOCITY,
)
from hpcsim.particles.path import beyond, coordinate
from hpcsim.particles.scene import Scene, grid_coordinates
from hpcsim.particles.thinning import note_bends, note_stop

_ALL_LANES = (1 << LANES) - 1


class Workspace(NamedTuple):
    """What the kernel writes to."""

    lanes: np.ndarray  # The rays in flight, one per column.
    seats: np.ndarray  # The row of the table that each lane works on, or -1.
    cells: np.ndarray  # See particles.deposit.
    log: Log
    steps: np.ndarray  # A histogram over the whole region, for dividing the next grid.
    step_bins: np.ndarray  # Its origin (m) and its bins per metre.


@kernel
def advance(scene: Scene, work: Workspace, rays: np.ndarray, waiting: int) -> int:
    """Move rays, from row `waiting` on, until each ends or leaves this rank's territory.

    Return the first row that has not yet started. If the log fills up first, some lanes are
    still seated, and the next call carries on with them.
    """
    lanes, log = work.lanes, work.log
    room = len(log.rows) - LANES * (len(scene.planes) + 2)
    seated = 0
    for lane in range(LANES):
        seated |= (work.seats[lane] >= 0) << lane

    while log.filled[0] <= room:
        while waiting < len(rays) and seated != _ALL_LANES:
            if rays[waiting, FATE] == TRAVELLING:
                lane = trailing_zeros(~seated)
                _load_lane(work, lane, rays, waiting)
                seated |= 1 << lane
            waiting += 1
        if not seated:
            break

        anchor = anchor_at(scene.frame, load_vector(lanes, POSITION))
        try_step(scene, lanes, anchor)
        eventful, near = eventful_lanes(scene, lanes, anchor)
        while eventful & seated:
            lane = trailing_zeros(eventful & seated)
            resolve_events(scene, lanes, lane, near >> lane & 1 == 1, log)
            eventful ^= 1 << lane
        note_bends(lanes, seated, log)
        deposit(scene.frame, lanes, anchor, work.cells)
        _accept_steps(lanes)
        _tally(scene, work, seated)

        strays, due = _lanes_to_review(scene, lanes)
        while due & seated:
            lane = trailing_zeros(due & seated)
            if _is_done(scene, work, lane, strays >> lane & 1 == 1):
                _leave_seat(work, lane, rays)
                seated ^= 1 << lane
            due ^= 1 << lane
    return waiting


@helper
def _load_lane(work: Workspace, lane: int, rays: np.ndarray, row: int) -> None:
    work.seats[lane] = row
    for column in range(COLUMNS):
        work.lanes[column, lane] = rays[row, column]
    if rays[row, LOG_MARK] > 0 and rays[row, STEPS] == 0:
        note(work.log, work.lanes, lane, ON_TRAJECTORY)


@helper
def _leave_seat(work: Workspace, lane: int, rays: np.ndarray) -> None:
    for column in range(COLUMNS):
        rays[work.seats[lane], column] = work.lanes[column, lane]
    work.seats[lane] = -1
    work.lanes[STEP, lane] = 0.0  # An idle lane marks time, and deposits nothing.


@inlined
def _accept_steps(lanes: np.ndarray) -> None:
    duration = load(lanes, DURATION)
    for row in range(6):  # Position and velocity.
        end, start = load(lanes, END_POSITION + row), load(lanes, POSITION + row)
        store(lanes, POSITION + row, where(duration > 0.0, end, start))
    store(lanes, TIME, load(lanes, TIME) + duration)


@inlined
def _lanes_to_review(scene: Scene, lanes: np.ndarray) -> tuple[int, int]:
    """Return, as bits, the lanes that have left or turned back, and all that need attention."""
    point = grid_coordinates(scene.frame, load_vector(lanes, POSITION))
    has_strayed = is_outside(point, scene.frame.own_lower, scene.frame.own_upper)
    has_strayed = has_strayed | (dot(load_vector(lanes, VELOCITY), scene.heading) < 0.0)
    has_ended = (load(lanes, FATE) > TRAVELLING) | (load(lanes, STEPS) >= scene.max_steps)
    return bits(has_strayed), bits(has_strayed | has_ended | (load(lanes, LOG_MARK) > 0.0))


@helper
def _is_done(scene: Scene, work: Workspace, lane: int, has_strayed: bool) -> bool:
    lanes = work.lanes
    note_stop(lanes, lane, work.log)
    reflect_at_mirror(scene, lanes, lane)
    if lanes[LOG_MARK, lane] > 0 and lanes[DURATION, lane] > 0:
        note(work.log, lanes, lane, ON_TRAJECTORY)
    if lanes[FATE, lane] == TRAVELLING and lanes[STEPS, lane] >= scene.max_steps:
        lanes[FATE, lane] = UNFINISHED
    return has_strayed or lanes[FATE, lane] != TRAVELLING


@inlined
def _tally(scene: Scene, work: Workspace, seated: int) -> None:
    """Let the first lane stand for all in the histogram of steps."""
    if seated & 1:
        position, index = read_lane(work.lanes, POSITION, 0), 0
        for axis in range(3):
            offset = coordinate(scene.frame, position, axis) - work.step_bins[0, axis]
            bins = work.steps.shape[axis]
            index = index * bins + min(max(int(offset * work.step_bins[1, axis]), 0), bins - 1)
        work.steps.flat[index] += LANES


@inlined
def _may_touch(scene: Scene, point: Vector) -> bool:
    """Return false if a corner of the point's cell is further from the electrodes than from it."""
    frame = scene.frame
    for corner in range(8):
        node, squared = 0, 0.0
        for axis in range(3):
            cells = (coordinate(frame, point, axis) - frame.origin[axis]) * frame.cells_per_metre[
                axis
            ]
            index = min(
                max(np.floor(cells) + (corner >> axis & 1), frame.first_node[axis]),
                frame.last_node[axis],
            )
            node = node * scene.clearance.shape[axis] + int(index - frame.first_node[axis])
            squared += ((cells - index) * frame.spacing[axis]) ** 2
        if scene.clearance.flat[node] ** 2 > 1.001 * squared:
            return False
    return True


@kernel
def stop_misplaced(scene: Scene, rays: np.ndarray) -> None:
    """End the rays that start inside an electrode, or beyond a face."""
    count, tolerance = electrode_count(scene.solids), scene.solids.tolerance / 10
    for ray in rays:
        start = ray[POSITION], ray[POSITION + 1], ray[POSITION + 2]
        for electrode in range(count if _may_touch(scene, start) else 0):
            if signed_distance(scene.solids, electrode, start) < -tolerance:
                ray[FATE] = electrode
        for face in range(6):
            if beyond(scene.frame, start, face, face_position(scene.frame, face)) > tolerance:
                ray[FATE] = count + face
