"""The blocks of a report. The template chooses how to show a block by the name of its class."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from matplotlib.figure import Figure

from hpcsim.plots import style


@dataclass(frozen=True)
class Text:
    """A paragraph."""

    text: str


@dataclass(frozen=True)
class Table:
    """Rows of text. The first `labels` columns are words, and the others numbers."""

    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


@dataclass(frozen=True)
class Picture:
    """An image, as a data URL, so that the page needs no other file."""

    caption: str
    source: str

    @classmethod
    def of(cls, caption: str, figure: Figure) -> Self:
        """Return the picture of a figure."""
        return cls.of_file(caption, style.render(figure, dpi=130), "image/png")

    @classmethod
    def of_file(cls, caption: str, content: bytes, media_type: str) -> Self:
        """Return the picture with this content, such as an animation of the type image/gif."""
        return cls(caption, f"data:{media_type};base64,{base64.b64encode(content).decode()}")


@dataclass(frozen=True)
class Listing:
    """Monospaced text, hidden until the reader clicks on its caption."""

    caption: str
    text: str


Block = Text | Table | Picture | Listing


@dataclass(frozen=True)
class Headline:
    """One of the numbers at the top of the page."""

    name: str
    value: str
    unit: str
