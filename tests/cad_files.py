"""Small DXF and STL files, with the quirks of real ones."""

import struct

import ezdxf
import numpy as np


def drawing(path, draw, version="R2010", **options):
    """Save what `draw` adds to a model space, with "part" as the current layer."""
    document = ezdxf.new(version)
    document.header["$INSUNITS"] = 6  # Metres, and wrong.
    space = document.modelspace()
    draw(space)
    for entity in space:
        if entity.dxf.layer == "0":
            entity.dxf.layer = "part"
    document.saveas(path, **options)
    return path


def lines(space, points, closed=True, seed=0, jitter=0.0, **attributes):
    """Add a polygon as single lines, in no order and no direction."""
    random, points = np.random.default_rng(seed), np.asarray(points, dtype=float)
    sides = np.stack([points, np.roll(points, -1, axis=0)], axis=1)[: None if closed else -1]
    for side in random.permutation(sides + random.uniform(-jitter, jitter, sides.shape)):
        space.add_line(*side[:: random.choice([1, -1])], dxfattribs=attributes)


def revolved(points, sides):
    """Return the triangles of a (z, r) polygon turned about z, as long slivers."""
    z, r = np.asarray(points, dtype=float).T
    angles = 2 * np.pi * np.arange(sides)[:, None] / sides
    a = np.stack([r * np.cos(angles), r * np.sin(angles), z + 0 * angles], axis=-1)
    b, d = np.roll(a, -1, axis=0), np.roll(a, -1, axis=1)
    c = np.roll(b, -1, axis=1)
    return np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3, 3)


def block(lower, upper):
    """Return the 12 triangles of a box, anticlockwise from outside."""
    corners = np.array([lower, upper], dtype=float)[
        np.indices((2, 2, 2)).reshape(3, -1).T, range(3)
    ]
    faces = np.array(
        [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    )
    return corners[faces[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)]


def binary_stl(triangles, header=b"solid made by a CAD program \xff"):
    records = np.zeros(
        len(triangles), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")]
    )
    records["corners"], records["colour"] = triangles, 20083
    return header.ljust(80) + struct.pack("<I", len(triangles)) + records.tobytes()


def text_stl(triangles, name="", digits=9):
    facets = (
        "facet normal 0 -0 0\n outer loop\n"
        + "".join(f"  vertex {x:.{digits}e} {y:.{digits}e} {z:.{digits}e}\n" for x, y, z in corners)
        + " endloop\nendfacet\n"
        for corners in triangles
    )
    return f"solid {name}\n{''.join(facets)}endsolid {name}\n"
