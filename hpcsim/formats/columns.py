"""Tables of numbers in plain text, as programs and spreadsheets save them."""

import io
import re
from pathlib import Path

import numpy as np

from hpcsim.case.text import decode

_NUMBER = r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?|(?i:nan|inf))"
_EMPTY_CELL = re.compile(r"(?:^|(?<=[,;]))(?= *[,;] *[+-]?\d)", re.MULTILINE)
_DATA_LINE = re.compile(rf'^[ \t"]*{_NUMBER}"?(?:[ \t,;"]+{_NUMBER}"?)+[ \t,;"]*$', re.MULTILINE)
_NO_DATA = re.compile(r'^[ \t,;"]*(?:[#%!].*)?$', re.MULTILINE)


class FormatError(ValueError):
    """A file that cannot be read. The message gives the cause."""


def read_columns(path: Path, count: int) -> np.ndarray:
    """Return the rows of a table with `count` columns. Titles above it and comments are skipped."""
    try:
        text = decode(path.read_bytes())
    except OSError as error:
        raise FormatError(f"{path} cannot be read ({error.strerror})") from None
    except UnicodeDecodeError:
        raise FormatError(f"{path} is not a text file") from None
    text = _NO_DATA.sub("", text.replace("−", "-").replace("\u00a0", " "))
    first = _DATA_LINE.search(text)
    if first is None:
        raise FormatError(f"{path} holds no rows of numbers")

    body = text[first.start() :]
    # A comma is a decimal mark if the columns are all there without it.
    is_decimal = len(re.findall(r'[^\s;"]*\d[^\s;"]*', first[0])) == count and not re.search(
        r',[\s"]', first[0]
    )
    if is_decimal and "," in body and "." in body:
        raise FormatError(f"{path} has both commas and points in its numbers, which is ambiguous")
    body = _EMPTY_CELL.sub(" nan ", body.replace(",", ".") if is_decimal else body)
    body = body.translate(str.maketrans('dD;",', "ee   "))
    try:
        rows = np.loadtxt(io.StringIO(body), ndmin=2)
        if rows.shape[1] == count and np.isfinite(rows).all():
            return rows
    except ValueError:
        pass
    number = text.count("\n", 0, first.start()) + _first_bad_line(body, count)
    line = text.split("\n")[number].strip()
    raise FormatError(f'line {number + 1} of {path} is not {count} numbers: "{line:.80}"')


def _first_bad_line(body: str, count: int) -> int:
    def is_bad(words: list[str]) -> bool:
        try:
            return len(words) != count or not np.isfinite([float(word) for word in words]).all()
        except ValueError:
            return True

    lines = (line.partition("#")[0].split() for line in body.split("\n"))
    return next((number for number, words in enumerate(lines) if words and is_bad(words)), 0)
