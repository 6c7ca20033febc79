"""Tables of numbers in plain text, as programs and spreadsheets save them."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcsim.case.text import decode

_NUMBER = r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_DATA_LINE = re.compile(rf'^[ \t"]*{_NUMBER}(?:[ \t,;"]+{_NUMBER})+[ \t,;"]*$', re.MULTILINE)
_COMMENT = re.compile(r"(?:#(?![A-Z/0]+[!?]?(?:[,;\t]|$))|[%!]).*", re.MULTILINE)  # Not "#N/A".
_BLANK_ROW = re.compile(r'^[ \t,;"]+$', re.MULTILINE)
_SURE_DECIMAL_COMMA = re.compile(r"(?:\d{4}|(?<!\d)0|(?<!\d)),|,(?!\d{3}(?![\deE]))")
_EMPTY_CELL = re.compile(r"(?:^|(?<=[,;]))(?= *[,;] *[+-]?\d)", re.MULTILINE)


class FormatError(ValueError):
    """A file that cannot be read. The message gives the cause."""


def read_columns(path: Path, names: Sequence[str]) -> np.ndarray:
    """Return the rows of a table with these columns. Titles above it and comments are skipped."""
    try:
        original = decode(path.read_bytes()).replace("−", "-").replace("\u00a0", " ")
    except OSError as error:
        raise FormatError(f"{path} cannot be read ({error.strerror})") from None
    except UnicodeDecodeError:
        raise FormatError(f"{path} is not a text file") from None
    text, count = _BLANK_ROW.sub("", _COMMENT.sub("", original)), len(names)
    first = _DATA_LINE.search(text)
    if first is None:
        raise FormatError(f"{path} holds no rows of numbers alone")
    titles = text[: first.start()].split("\n")[:-1]
    _check_heading(original.split("\n", len(titles))[:-1], names, path)

    body = text[first.start() :]
    # A comma is a decimal mark if the columns are all there without it.
    is_decimal = len(re.findall(r'[^\s;"]+', first[0])) == count and not re.search(
        r',[\s"]', first[0]
    )
    if is_decimal and "," in body and ("." in body or not _SURE_DECIMAL_COMMA.search(body)):
        raise FormatError(f"the commas in {path} are ambiguous; they may separate thousands")
    body = _EMPTY_CELL.sub(" nan ", body.replace(",", ".") if is_decimal else body)
    body = body.translate(str.maketrans('dD;",', "ee   "))

    bad_line = _damaged_first_row(titles, count, is_decimal)
    if bad_line is None:
        if (rows := _parse(body, count)) is not None:
            return rows
        bad_line = len(titles) + _first_bad_line(body.split("\n"), count)
    line = text.split("\n")[bad_line].strip()
    raise FormatError(f'line {bad_line + 1} of {path} is not {count} numbers: "{line:.80}"')


def _parse(body: str, count: int) -> np.ndarray | None:
    try:
        rows = np.loadtxt(io.StringIO(f"{'0 ' * count}\n{body}"), ndmin=2, comments=None)[1:]
    except ValueError:
        return None
    return rows if np.isfinite(rows).all() else None


def _first_bad_line(lines: list[str], count: int) -> int:
    start, stop = 0, len(lines)
    while stop - start > 1:
        middle = (start + stop) // 2
        is_good = _parse("\n".join(lines[start:middle]), count) is not None
        start, stop = (middle, stop) if is_good else (start, middle)
    return start


def _damaged_first_row(titles: list[str], count: int, is_decimal: bool) -> int | None:
    """Return the index of the last title if it is rather a row with one bad cell."""
    for index in reversed(range(len(titles))):
        if titles[index]:
            marks = "[;\t]" if is_decimal else "[;\t,]"
            cells = (
                re.split(marks, titles[index])
                if re.search(marks, titles[index])
                else titles[index].split()
            )
            numbers = sum(bool(re.fullmatch(_NUMBER, cell.strip(' "'))) for cell in cells)
            return index if len(cells) == count and numbers >= count - 1 else None
    return None


def _check_heading(titles: list[str], names: Sequence[str], path: Path) -> None:
    """Refuse a file whose heading names the same columns in another order."""
    wanted = [name.lower() for name in names if name != "-"]
    heading = next((line for line in reversed(titles) if re.search(r"\w", line)), "")
    found = [
        word for word in re.findall(r"[a-z]+", heading.lower().replace("_", "")) if word in wanted
    ]
    if sorted(found) == sorted(wanted) and found != wanted:
        raise FormatError(f'{path} has its columns in another order: "{heading.strip():.80}"')
