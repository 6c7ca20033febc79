"""The syntax of the rows of a text table, and their conversion to numbers."""

import csv
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

_NUMBER = r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_CELL = re.compile(rf"{_NUMBER}|[+-]?(?:nan|inf)", re.IGNORECASE)
# What spreadsheets and Windows write for an invalid number: #N/A, #DIV/0!, #¡VALOR!, 1.#IND.
_ERROR_CELL = r'#(?:[^\sa-z,;!?]{2,12}[!?]|N/[AD]|NV|Н/Д|(?:IND|QNAN|INF)\d*)(?=[",;\s]|$)'
_COMMENT = re.compile(rf"({_ERROR_CELL})|(?:[#%!]|//).*")
_WINDOWS_NAN = re.compile(r"1\.#(?:IND|QNAN)\w*|nan\(ind\)")
_BARE_EXPONENT = re.compile(r"(?<=\.)(\d+)([+-][1-3]\d\d)(?![\d.])")  # Fortran's 1.0-100.
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.\d)")  # Fixed-width columns that touch: 1.0-2.0.
_STRAY_MARK = re.compile(r';|,(?![+-]?\.?\d)|(?<=[\s"]),')  # Never matches a decimal comma.
_NO_WORD = re.compile(r"(?i)\d|^[#?*]|^\W*(?:nan|n/?a|inf|null|none|error|-*)$")
_WORD = re.compile(r"(?i)(?!\W*(?:nan|n/?a|inf|null|none|error)\b)\W*+[^\W\d_][^\w\s,;]*+[^\W\d_]")


def plain_signs(text: str) -> str:
    """Replace typographic minus signs and spaces with ASCII, and remove invisible marks."""
    if not text.isascii():
        for odd, plain in zip("−–‐\u00a0\ufeff\u200b", ("-", "-", "-", " ", "", ""), strict=True):
            text = text.replace(odd, plain)
    return text.replace("\x1a", "")


def without_comment(line: str) -> str:
    """Return a line without its comment, or "" if all its cells are empty."""
    line = _COMMENT.sub(lambda match: match[1] or "", line).strip()
    return line if line.strip(',;|" \t') else ""


@dataclass(frozen=True)
class Dialect:
    """How cells are separated. None means blanks. Any other comma is a decimal mark."""

    separator: str | None
    texts: frozenset[int] = frozenset()  # The columns that hold no numbers.
    has_strays: bool = False  # Blanks separate, with stray marks as in "1 2 3;".

    @classmethod
    def of(cls, row: str) -> Self:
        """Detect the dialect from a row of numbers."""
        bare = re.sub(r'"[^"]*"', "0", row)
        has_commas = "," in bare and not re.search(r"\d\.?\s+[+-]?\.?\d", bare)
        if has_commas and re.fullmatch(r"(?=.*(?:\.|,.*,))[^;|]*+[; \t]+", row):  # As in MATLAB.
            return cls(",")
        plain = cls(next(iter(re.findall("[;|]", row)), "," if has_commas else None))
        has_unsplit_cell = any(
            len(cell.split()) > 1 or _STRAY_MARK.search(cell) for cell in plain.cells(row)
        )
        if has_unsplit_cell and all((mixed := cls(None, has_strays=True)).are_numbers(row)):
            return mixed
        return plain

    def cells(self, line: str) -> list[str]:
        """Split a line that has no comment. Empty cells at its end are left out."""
        if self.separator is None:
            line = _STRAY_MARK.sub(" ", line) if self.has_strays else line
            return _RUN_TOGETHER.sub(" ", line.replace('"', " ")).split()
        line = line.rstrip(f"{self.separator}; \t").removesuffix(f'{self.separator}""')
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.separator)]
        try:
            (quoted,) = csv.reader([line], delimiter=self.separator, skipinitialspace=True)
        except csv.Error:  # A cell of over 128 KiB.
            return [line]
        return [cell.strip() for cell in quoted]

    def are_numbers(self, line: str) -> list[bool]:
        """Return which cells of a line without a comment are numbers."""
        return [bool(_CELL.fullmatch(cell)) for cell in self.cells(_fix_number_syntax(line))]

    def is_row(self, line: str, count: int) -> bool:
        """Return whether a line is a row of `count` cells, even a damaged one, and not a remark."""
        are_numbers = self.are_numbers(line)
        numbers, wanted = sum(are_numbers), count - len(self.texts)
        if not _WORD.match(line) or line.startswith("#"):
            return numbers >= wanted / 2 and (len(are_numbers) >= count or numbers > 1)
        has_digits = re.search(r"\d", self.cells(line)[0])  # "ca. 5;1", but not "Run;1".
        return numbers >= max(wanted - 1, 1 if has_digits else 2)

    def is_first_row(self, line: str, count: int) -> bool:
        """Return whether the line above a table is a damaged row, not a title like "I = 5 A"."""
        cells, are_numbers = self.cells(_fix_number_syntax(line)), self.are_numbers(line)
        if are_numbers[:count] == [True] * count:
            return True
        words = sum(not _NO_WORD.search(cell) for cell in cells) - len(self.texts)
        fits = words < 2 if len(cells) == count else words < 1 and any(are_numbers[:1])
        return fits and self.is_row(line, count)

    def tidy(self, line: str, count: int) -> str:
        """Rewrite a line that has no comment with semicolons, and with "nan" in empty cells."""
        cells = self.cells(_fix_number_syntax(line)) if line else []
        if self.separator and len(cells) < count <= line.count(self.separator) + 1:
            cells += [""] * (count - len(cells))
        for number in self.texts.intersection(range(len(cells))):
            cells[number] = ""
        return ";".join([cell or "nan" for cell in cells])


def _fix_number_syntax(line: str) -> str:
    return _BARE_EXPONENT.sub(r"\1e\2", _WINDOWS_NAN.sub("nan", line))


def to_numbers(lines: Sequence[str], separator: str | None, count: int) -> np.ndarray | None:
    """Return lines as rows of `count` numbers, or None. Empty lines give no row."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy warns if there are no rows.
            rows = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return rows.reshape(-1, count) if rows.shape[1] == count or not rows.size else None


def numbers_in(line: str) -> list[float]:
    """Return the numbers in a line, or [] if it holds anything except finite numbers."""
    row = without_comment(line)
    dialect = Dialect.of(row)
    if not all(dialect.are_numbers(row)):
        return []
    values = [
        float(re.sub("[dD]", "e", cell).replace(",", "."))
        for cell in dialect.cells(_fix_number_syntax(row))
    ]
    return values if np.isfinite(values).all() else []
