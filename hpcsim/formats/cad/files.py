"""The bytes of a CAD file."""

from pathlib import Path

from hpcsim.formats.columns import FormatError

LARGEST_FILE = 2 * 2**30


def read_bytes(path: Path) -> bytes:
    """Return the content of a file that is neither empty nor too large."""
    try:
        if path.stat().st_size > LARGEST_FILE:
            raise FormatError(f"{path} is larger than {LARGEST_FILE >> 30} GiB")
        content = path.read_bytes()
    except OSError as error:
        raise FormatError(f"{path} cannot be read ({error.strerror})") from None
    if not content:
        raise FormatError(f"{path} is empty")
    return content
