"""The triangles of an STL file."""

import io
import re
import warnings
from pathlib import Path

import numpy as np
from trimesh.exchange.stl import load_stl_ascii, load_stl_binary

from hpcsim.case.text import WESTERN_FALLBACK, unicode_encoding
from hpcsim.formats.errors import FormatError
from hpcsim.formats.files import whole_content

LARGEST_FILE = 2 * 2**30  # Bytes.
MOST_TRIANGLES = 10_000_000  # In one file.

_HEADER = 84  # Bytes at the start of a binary file. The last four hold the number of triangles.
_RECORD = 50  # Bytes per triangle in a binary file.
_TITLE = re.compile(r"^[ \t]*(?:end[ \t]*)?solid.*$", re.MULTILINE)


def read_stl(path: Path) -> np.ndarray:
    """Return [triangle, corner, axis] in the file's own unit. Its normals are not needed."""
    content = whole_content(path, LARGEST_FILE)
    # The first word does not identify the format: most binary files begin with "solid" too.
    count = int.from_bytes(content[_HEADER - 4 : _HEADER], "little")
    is_binary = len(content) == _HEADER + _RECORD * count or not re.search(
        rb"(?i)facet\s+normal|vertex\s|endsolid", content[:4096].replace(b"\0", b"")
    )
    triangles = _read_binary(path, content, count) if is_binary else _read_text(path, content)
    if not len(triangles):
        raise FormatError(f"{path} holds no triangles")
    if (faulty := np.flatnonzero(~np.all(np.abs(triangles) < 1e15, axis=(1, 2)))).size:
        raise FormatError(f"triangle {faulty[0] + 1} of {path} has a corner that is not finite")
    return triangles


def _refuse_too_many(path: Path, count: int) -> None:
    if count > MOST_TRIANGLES:
        raise FormatError(f"{path} has over {MOST_TRIANGLES:,} triangles")


def _read_binary(path: Path, content: bytes, count: int) -> np.ndarray:
    held, spare = divmod(len(content) - _HEADER, _RECORD)
    if count == 0 and spare == 0:  # A program that writes to a stream cannot fill in the count.
        count = held
    if b"\0" not in content[:4096] or held < 0:
        raise FormatError(f"{path} is not an STL file")
    if held < count or content[_HEADER + _RECORD * (count + 1) :].strip(b"\0"):
        cause = f"announces {count:,} triangles and has room for {held:,}"
        raise FormatError(f"{path} is cut short or is no STL file: it {cause}")
    _refuse_too_many(path, count)
    header = bytes(_HEADER - 4) + count.to_bytes(4, "little")
    loaded = load_stl_binary(io.BytesIO(header + content[_HEADER : _HEADER + _RECORD * count]))
    return _restore_round_numbers(loaded.get("vertices", np.empty(0, np.float32))).reshape(-1, 3, 3)


def _restore_round_numbers(values: np.ndarray) -> np.ndarray:
    """Restore the round numbers that single precision lost: 30.1, not 30.100000381.

    A source or a plane may lie exactly on a face with such a coordinate.
    """
    with np.errstate(all="ignore"):
        scales = 10.0 ** (5 - np.floor(np.log10(np.abs(values, dtype=float))))
        rounded = np.round(values * scales) / scales
        return np.where(rounded.astype(np.float32) == values, rounded, values)


def _read_text(path: Path, content: bytes) -> np.ndarray:
    text = content.decode(unicode_encoding(content), WESTERN_FALLBACK).lower()
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = _TITLE.sub("", text).replace(",", ".").replace("−", "-")
    text = re.sub(r"(?<=[\d.])d(?=[-+\d])", "e", text)
    count = text.count("endfacet")
    _refuse_too_many(path, count)
    if text.count("vertex") != 3 * count:
        raise FormatError(f"{path} is cut short, or has a facet that is no triangle")
    try:
        with warnings.catch_warnings(action="error"):  # NumPy 1 only warns of a bad number.
            loaded = load_stl_ascii(io.BytesIO(f"solid\n{text}\nendsolid".encode()))
        return loaded.get("vertices", np.empty(0)).reshape(count, 3, 3)
    except (ValueError, Warning):
        number = r"[ \t]+[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
        faulty = re.search(rf"vertex(?!(?:{number}){{3}}[ \t]*$)", text, re.MULTILINE)
        line = text.count("\n", 0, faulty.start() if faulty else 0) + 1
        raise FormatError(f"line {line} of {path} is not a vertex with three numbers") from None
