"""Text as editors and spreadsheets save it."""

import codecs

_MARKED_ENCODINGS = (  # UTF-32 comes first, because its mark starts like that of UTF-16.
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def decode(content: bytes) -> str:
    """Return the text of a file, with plain line ends, or raise UnicodeDecodeError."""
    marked = (encoding for marks, encoding in _MARKED_ENCODINGS if content.startswith(marks))
    encoding = next(marked, "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise
        text = content.decode("cp1252")  # What Windows calls "ANSI"; most code pages share its µ.
    return text.replace("\r\n", "\n").replace("\r", "\n")
