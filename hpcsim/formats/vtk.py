"""VTK's file formats, as ParaView reads them: a regular grid, points and lines, and an index.

They are written here, not with a library. The vtk package takes hundreds of megabytes, and it
needs a whole field in memory. These writers take a field slab by slab, so that one rank can export
the result of many ranks. The tests read every format back with the vtk package.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

_XML_TYPES = {"<f8": "Float64", "<f4": "Float32", "<i8": "Int64", "<i4": "Int32"}
_LEGACY_TYPES = {"<f8": "double", "<f4": "float", "<i4": "int"}


class Values(NamedTuple):
    """An array of point data, produced piece by piece. In a grid, x varies fastest."""

    dtype: str  # A key of _XML_TYPES or _LEGACY_TYPES.
    components: int
    pieces: Callable[[], Iterable[np.ndarray]]


class Image(NamedTuple):
    """Arrays on the nodes of a regular grid. The other members have an entry for x, y and z."""

    shape: Sequence[int]
    origin: Sequence[float]  # m
    spacing: Sequence[float]  # m
    arrays: Mapping[str, Values]


def write_image(path: Path, image: Image) -> None:
    """Write values on the nodes of a regular grid as .vti."""
    shape, origin, spacing, arrays = image
    file, extent = _Xml(), " ".join(f"0 {nodes - 1}" for nodes in shape)
    body = f"""<ImageData WholeExtent="{extent}"
 Origin="{_words(origin)}" Spacing="{_words(spacing)}">
<Piece Extent="{extent}">
<PointData Scalars={_quoted(next(iter(arrays)))}>
{"".join(file.array(name, values, math.prod(shape)) for name, values in arrays.items())}</PointData>
</Piece>
</ImageData>"""
    file.write(path, "ImageData", body)


def write_legacy_image(path: Path, image: Image) -> None:
    """Write values on the nodes of a regular grid in the legacy format, .vtk."""
    shape, origin, spacing, arrays = image
    count = math.prod(shape)
    lines = [
        *("# vtk DataFile Version 3.0", "hpcsim, SI units", "BINARY", "DATASET STRUCTURED_POINTS"),
        f"DIMENSIONS {' '.join(map(str, shape))}",
        *(f"ORIGIN {_words(origin)}", f"SPACING {_words(spacing)}"),
        *(f"POINT_DATA {count}", f"FIELD fields {len(arrays)}"),
    ]
    with path.open("wb") as file:
        file.write("\n".join(lines).encode())
        for name, (dtype, components, pieces) in arrays.items():
            file.write(f"\n{name} {components} {count} {_LEGACY_TYPES[dtype]}\n".encode())
            file.writelines(piece.astype(dtype.replace("<", ">")).tobytes() for piece in pieces())
        file.write(b"\n")


def write_points(
    path: Path, points: np.ndarray, arrays: Mapping[str, np.ndarray], ends: np.ndarray | None = None
) -> None:
    """Write points and their values as .vtp.

    With `ends`, the points form lines. Each entry is the index after the last point of a line.
    """
    file, kind = _Xml(), "Verts" if ends is None else "Lines"
    ends = np.arange(len(points)) + 1 if ends is None else ends

    def array(name: str, values: np.ndarray) -> str:
        dtype = "<f8" if values.dtype.kind == "f" else "<i8"
        return file.array(
            name, Values(dtype, math.prod(values.shape[1:]), lambda: [values]), len(values)
        )

    body = f"""<PolyData>
<Piece NumberOfPoints="{len(points)}" NumberOf{kind}="{len(ends)}">
<PointData>
{"".join(array(name, values) for name, values in arrays.items())}</PointData>
<Points>{array("position", points)}</Points>
<{kind}>{array("connectivity", np.arange(len(points)))}{array("offsets", ends)}</{kind}>
</Piece>
</PolyData>"""
    file.write(path, "PolyData", body)


def write_index(path: Path, files: Mapping[str, str]) -> None:
    """Write a .vtm index, which opens files of its folder together. `files` is keyed by label."""
    entries = "".join(
        f'<DataSet index="{index}" name={_quoted(name)} file={_quoted(file)}/>\n'
        for index, (name, file) in enumerate(files.items())
    )
    kind = "vtkMultiBlockDataSet"
    _Xml().write(path, kind, f"<{kind}>\n{entries}</{kind}>")


class _Xml:
    """A file whose arrays follow its XML as raw bytes."""

    def __init__(self) -> None:
        self._arrays: list[tuple[Values, int]] = []

    def array(self, name: str, values: Values, count: int) -> str:
        offset = sum(8 + size for _, size in self._arrays)
        self._arrays.append((values, count * values.components * np.dtype(values.dtype).itemsize))
        return (
            f'<DataArray type="{_XML_TYPES[values.dtype]}" Name={_quoted(name)} format="appended" '
            f'NumberOfComponents="{values.components}" offset="{offset}"/>\n'
        )

    def write(self, path: Path, kind: str, body: str) -> None:
        options = f'type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64"'
        with path.open("wb") as file:
            file.write(f'<?xml version="1.0"?>\n<VTKFile {options}>\n{body}\n'.encode())
            if self._arrays:
                file.writelines(self._appended())
            file.write(b"</VTKFile>\n")

    def _appended(self) -> Iterator[bytes]:
        yield b'<AppendedData encoding="raw">\n_'
        for values, size in self._arrays:
            yield size.to_bytes(8, "little")
            yield from (piece.astype(values.dtype).tobytes() for piece in values.pieces())
        yield b"\n</AppendedData>\n"


def _words(numbers: Sequence[float]) -> str:
    return " ".join(repr(float(number)) for number in numbers)


def _quoted(text: str) -> str:
    """Quote an XML attribute. Control characters become blanks, since XML forbids most."""
    return quoteattr("".join(mark if mark.isprintable() else " " for mark in text))
