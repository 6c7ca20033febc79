"""The electrodes in compiled kernels: the signed distance, and the first hit along a path."""

import math
from typing import NamedTuple

import numpy as np

from hpcsim.compiled.jit import helper, inlined
from hpcsim.compiled.vectors import Vector, add_scaled, difference, dot
from hpcsim.geometry.outlines import MISS, outline_distance, outline_entry
from hpcsim.geometry.quadrics import quadric_distance, quadric_entry
from hpcsim.geometry.tree import along_axes
from hpcsim.geometry.triangles import mesh_distance, mesh_entry

#: A point this near a surface, in cells, is on it. Drawings with round numbers put many nodes
#: there, and rounding must not decide on which side they fall.
SURFACE_TOLERANCE = 1e-6

# An instruction is a leaf, which pushes its distance, or an operation on the last two.
REVOLVED, EXTRUDED, MESH, QUADRIC, UNION, INTERSECTION = range(6)
#: An outline or a mesh has a range of edges or triangles, a range of boxes around them, and the
#: sign -1 if it is a hole.
INSTRUCTION = np.dtype(
    [*((name, "i8") for name in ("kind", "first", "last", "first_box", "last_box")), ("sign", "f8")]
)
# Each leaf has a row of numbers. The first nine are its own x, y and z axes.
_ORIGIN = 9  # The index of its origin.
# The index of the values that depend on its kind. A quadric has its coefficients. An outline has
# the z of the centre and the radius of its bounding sphere. A mesh has the length it is grown by.
_VALUES = 12
NUMBERS = 19  # The length of the row.
# Distances to a mesh are exact within this many tolerances. Normals are computed well within that.
_EXACT_WITHIN = 1e4


class Solids(NamedTuple):
    """All electrodes, in the order of the case. See geometry.packing."""

    starts: np.ndarray  # Where each electrode's program begins, and where the last one ends.
    program: np.ndarray
    numbers: np.ndarray
    edges: np.ndarray
    triangles: np.ndarray
    boxes: np.ndarray  # See geometry.tree.
    stack: np.ndarray
    section: tuple[float, float]  # Factors on x and y: 0 to take the section at 0, otherwise 1.
    tolerance: float  # m


@inlined
def electrode_count(solids: Solids) -> int:
    """Return how many electrodes there are."""
    return len(solids.starts) - 1


@inlined
def _local(numbers: np.ndarray, point: Vector) -> Vector:
    origin = numbers[_ORIGIN], numbers[_ORIGIN + 1], numbers[_ORIGIN + 2]
    return along_axes(numbers, difference(point, origin))


@inlined
def _in_section(solids: Solids, point: Vector) -> Vector:
    return point[0] * solids.section[0], point[1] * solids.section[1], point[2]


@helper
def signed_distance(solids: Solids, electrode: int, point: Vector) -> float:
    """Return the distance to an electrode (m), negative inside. Far away, it may be too small."""
    point, stack, depth = _in_section(solids, point), solids.stack, 0
    for index in range(solids.starts[electrode], solids.starts[electrode + 1]):
        instruction = solids.program[index]
        if instruction.kind >= UNION:
            depth -= 1
            pair = stack[depth - 1], stack[depth]
            stack[depth - 1] = min(pair) if instruction.kind == UNION else max(pair)
            continue
        stack[depth] = instruction.sign * _leaf_distance(solids, index, point)
        depth += 1
    return stack[0]


@inlined
def _leaf_distance(solids: Solids, index: int, point: Vector) -> float:
    instruction, numbers = solids.program[index], solids.numbers[index]
    point, values = _local(numbers, point), numbers[_VALUES:]
    if instruction.kind == QUADRIC:
        return quadric_distance(values, point)
    boxes = solids.boxes[instruction.first_box : instruction.last_box]
    if instruction.kind == MESH:
        triangles = solids.triangles[instruction.first : instruction.last]
        return mesh_distance(triangles, boxes, point, _EXACT_WITHIN * solids.tolerance) - values[0]
    from_centre, radius = difference(point, (0.0, 0.0, values[0])), values[1]
    distance = math.sqrt(dot(from_centre, from_centre)) - radius
    if distance >= radius / 2:
        return distance
    edges = solids.edges[instruction.first : instruction.last]
    return outline_distance(edges, boxes, instruction.kind == REVOLVED, point)


@inlined
def first_hit(solids: Solids, start: Vector, end: Vector) -> tuple[float, int]:
    """Return the fraction of a straight path at which it first enters metal, and the electrode.

    A path that stays clear gives (MISS, -1). Only entries count, so a ray may start on a surface.
    """
    start, step = _in_section(solids, start), _in_section(solids, difference(end, start))
    first, struck = MISS, -1
    slack = solids.tolerance / 10 / math.sqrt(dot(step, step) + 1e-300)
    for electrode in range(electrode_count(solids)):
        begin, stop = solids.starts[electrode], solids.starts[electrode + 1]
        for index in range(begin, stop):
            fraction = _leaf_entry(solids, index, start, step, -MISS)
            # A surface that two electrodes share belongs to the later one, as shared nodes do.
            while fraction < first + (slack if struck != electrode else 0.0):
                # A hit on one part counts only if it lies on the surface of the whole electrode.
                point = add_scaled(start, fraction, step)
                if (
                    stop - begin == 1
                    or abs(signed_distance(solids, electrode, point)) <= solids.tolerance
                ):
                    first, struck = fraction, electrode
                else:
                    fraction = _leaf_entry(solids, index, start, step, fraction)
    return first if first == MISS else min(max(first, 0.0), 1.0), struck


@inlined
def _leaf_entry(solids: Solids, index: int, start: Vector, step: Vector, after: float) -> float:
    instruction, numbers = solids.program[index], solids.numbers[index]
    if instruction.kind >= UNION:
        return MISS
    start, step = _local(numbers, start), along_axes(numbers, step)
    tolerance = solids.tolerance / 10
    if instruction.kind == QUADRIC:
        fraction = quadric_entry(numbers[_VALUES:], start, step, tolerance)
        return fraction if fraction > after else MISS
    boxes = solids.boxes[instruction.first_box : instruction.last_box]
    if instruction.kind == MESH:
        triangles, sign = solids.triangles[instruction.first : instruction.last], instruction.sign
        return mesh_entry(triangles, boxes, sign, numbers[_VALUES], start, step, after, tolerance)
    edges = solids.edges[instruction.first : instruction.last]
    return outline_entry(edges, boxes, instruction.kind == REVOLVED, start, step, after, tolerance)
