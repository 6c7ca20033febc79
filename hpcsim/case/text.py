"""Text as editors and spreadsheets save it."""

import codecs
import re

#: An error handler for `decode`: bytes that are not UTF-8 are taken as Windows-1252.
WESTERN_FALLBACK = "hpcsim-western"

_MARKED_ENCODINGS = (  # UTF-32 comes first, because its mark starts like that of UTF-16.
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(WESTERN_FALLBACK, _as_western)


def unicode_encoding(start: bytes) -> str:
    """Return the Unicode encoding of a file that starts so, if it has one at all."""
    for marks, encoding in _MARKED_ENCODINGS:
        if start.startswith(marks):
            return encoding
    even, odd = start[0:4096:2], start[1:4096:2]
    for letters, zeros, encoding in (even, odd, "utf-16-le"), (odd, even, "utf-16-be"):
        if zeros.count(0) > len(zeros) / 2 > 10 * letters.count(0):  # UTF-16 without its mark.
            return encoding
    return "utf-8-sig"


def is_binary(start: bytes) -> bool:
    """Return whether a file starts with characters that no text has."""
    return bool(re.search("[\0-\b]", start[:4096].decode(unicode_encoding(start), "ignore")))
