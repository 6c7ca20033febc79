"""The curves on one layer of a DXF drawing, as chains of points."""

import io
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ezdxf
import numpy as np
from ezdxf.filemanagement import dxf_stream_info
from ezdxf.math import Matrix44

from hpcsim.case.messages import suggest
from hpcsim.case.text import WESTERN_FALLBACK, unicode_encoding
from hpcsim.formats.cad.curves import CURVES, curve_remark, hatch_corners, trace_curve
from hpcsim.formats.errors import FormatError
from hpcsim.formats.files import whole_content

LARGEST_FILE = 2 * 2**30
DEEPEST_NESTING = 32  # Levels of blocks within blocks.
MOST_ENTITIES = 500_000  # In the drawing, with all blocks inserted.
MOST_POINTS = 5_000_000  # On the curves of one layer.

# These entities may be part of an electrode, so they must not be ignored as texts and hatches are.
_UNREADABLE = (
    *("3DFACE", "3DSOLID", "ACAD_PROXY_ENTITY", "BODY", "HELIX", "MESH", "MLINE", "REGION"),
    *("SOLID", "SURFACE", "TRACE"),
    *("EXTRUDEDSURFACE", "LOFTEDSURFACE", "PLANESURFACE", "REVOLVEDSURFACE", "SWEPTSURFACE"),
)

# Keep ezdxf's log messages about a file's tables off the terminal.
logging.getLogger("ezdxf").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Layer:
    """Curves in the drawing's own unit, each as rows of (x, y)."""

    curves: list[np.ndarray]
    hatched: np.ndarray  # A point on each border of a hatch.
    remarks: list[str]


class Drawing:
    """The model space of a DXF file, with its blocks inserted."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._placed: dict[str, list[tuple[Any, Matrix44]]] = {}
        content = whole_content(path, LARGEST_FILE)
        try:
            document = _parse(path, content)
            self._layers = {_name(layer.dxf.name).casefold(): layer for layer in document.layers}
            self._sizes: dict[str, int] = {}
            self._count(document.modelspace(), depth=0)
            for name, entity, matrix in self._walk(document.modelspace(), "0", Matrix44()):
                self._placed.setdefault(name, []).append((entity, matrix))
        except FormatError:
            raise
        except Exception as error:  # ezdxf raises many exception types on a damaged file.
            reason = str(error).rstrip(".") or "it ends too early"
            raise FormatError(f"{path} is not a whole DXF file ({reason})") from None

    def layer(self, name: str) -> Layer:
        """Return the curves of a layer. As in CAD programs, the name is case-insensitive."""
        placed = [
            pair
            for key, pairs in self._placed.items()
            if key.casefold() == name.casefold()
            for pair in pairs
        ]
        kinds = Counter(entity.dxftype() for entity, _ in placed)
        where = f'layer "{name}" of {self._path}'
        for kind in sorted(kinds.keys() & _UNREADABLE):
            raise FormatError(f"{where} holds a {kind}, which is no curve; explode it, or move it")
        blocks = [entity.block() for entity, _ in placed if entity.dxftype() == "INSERT"]
        for block in filter(lambda block: block.block.is_xref, blocks):
            cause = f'{where} refers to another drawing, "{block.name}"'
            raise FormatError(cause, "Bind that reference into the drawing.")
        if not kinds.keys() & CURVES:
            raise FormatError(self._explain_absence(name, kinds))

        curves, points = [], 0
        for entity, matrix in placed:
            if entity.dxftype() in CURVES:
                curves.append(trace_curve(entity, matrix, where))
                if (points := points + len(curves[-1])) > MOST_POINTS:
                    raise FormatError(f"the curves on {where} need over {MOST_POINTS:,} points")
        remarks = list(dict.fromkeys(filter(None, (curve_remark(entity) for entity, _ in placed))))
        entry = self._layers.get(name.casefold())
        if entry is not None and (entry.is_off() or entry.is_frozen()):
            remarks.append(f'layer "{name}" is hidden in the drawing, so it may be a stale copy')
        hatched = [corner for pair in placed for corner in hatch_corners(*pair)]
        return Layer(curves, np.reshape(hatched, (-1, 2)), remarks)

    def _explain_absence(self, name: str, kinds: Counter[str]) -> str:
        drawn = sorted(
            key
            for key, pairs in self._placed.items()
            if any(entity.dxftype() in CURVES for entity, _ in pairs)
        )
        listing = "curves are on the layers " + ", ".join(f'"{key}"' for key in drawn[:200])
        listing = listing if drawn else "its model space holds no curves"
        if kinds or name.casefold() in self._layers:
            content = f"holds only {', '.join(kinds)}" if kinds else "is empty"
            content += ", and a block's curves keep their own layers" * ("INSERT" in kinds)
            return f'layer "{name}" of {self._path} {content}; {listing}'
        hint = suggest(name, drawn)
        hint = f" ({hint[0].lower()}{hint[1:]})" if hint.endswith("?") else ""
        return f'{self._path} has no layer "{name}"{hint}; {listing}'

    def _count(self, entities: Iterable[Any], depth: int) -> int:
        """Count the entities with all blocks inserted, without making the copies."""
        if depth > DEEPEST_NESTING:
            raise FormatError(f"{self._path} nests its blocks over {DEEPEST_NESTING} deep")
        count = 0
        for entity in entities:
            if entity.dxftype() != "INSERT":
                count += 1
                continue
            if (name := entity.dxf.name) not in self._sizes:
                if entity.block() is None:
                    raise FormatError(f'{self._path} inserts the block "{name}", which it lacks')
                self._sizes[name] = self._count(entity.block(), depth + 1)
            count += entity.mcount * (1 + self._sizes[name])
        if count > MOST_ENTITIES:
            raise FormatError(f"{self._path} comes to over {MOST_ENTITIES:,} entities")
        return count

    def _walk(
        self, entities: Iterable[Any], inherited: str, matrix: Matrix44, frozen: str | None = None
    ) -> Iterator[tuple[str, Any, Matrix44]]:
        """Yield the layer, entity and transformation of everything that a CAD program shows.

        Inside a block, layer 0 means the layer on which the block is inserted. `frozen` names that
        layer if it is frozen. The block's entities on all other layers are then hidden.
        """
        for entity in entities:
            if not hasattr(entity, "transform") or entity.dxf.get("invisible", 0):
                continue
            name = _name(entity.dxf.layer)
            name = inherited if name == "0" else name
            if frozen in (None, name):
                yield name, entity, matrix
            if entity.dxftype() != "INSERT":
                continue
            entry = self._layers.get(name.casefold())
            hiding = frozen or (name if entry is not None and entry.is_frozen() else None)
            for copy in entity.multi_insert() if entity.mcount > 1 else [entity]:
                yield from self._walk(entity.block(), name, copy.matrix44() @ matrix, hiding)


def _name(text: str) -> str:
    return str(ezdxf.decode_dxf_unicode(text)).strip()


def _parse(path: Path, content: bytes) -> Any:
    if content.startswith(b"AC10"):
        raise FormatError(f"{path} is a DWG file, not DXF")
    if content.startswith(b"AutoCAD Binary"):
        return ezdxf.readfile(path)
    # A text editor may have converted the file to Unicode without changing its header.
    try:
        text = content.decode(unicode_encoding(content))
    except UnicodeDecodeError:
        header = dxf_stream_info(_stream(content.decode("latin-1")))
        text = content.decode(header.encoding, WESTERN_FALLBACK)
    return ezdxf.read(_stream(text))


def _stream(text: str) -> io.StringIO:
    """Strip trailing blanks from each line: ezdxf silently skips "SECTION " with a blank."""
    lines = io.StringIO(text.lstrip(), newline=None)
    return io.StringIO("".join(line.rstrip(" \t\n") + "\n" for line in lines))
