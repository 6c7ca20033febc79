"""Tell from an output path whether it is a file, and its format. This imports no Matplotlib."""

import os
from pathlib import Path

from hpcsim.errors import InputError

FORMATS = "png", "svg", "pdf"


def names_a_file(path: Path) -> bool:
    """Return whether an --output path is a file. A name such as run_0.5 counts as a folder."""
    suffix = path.suffix[1:].lower()
    return (suffix.isalpha() or suffix in ("h5", "hdf5")) and not path.is_dir()


def format_of(path: str | os.PathLike[str], key: str = "--output") -> str:
    """Return the format that a file's name asks for, or raise InputError for the option `key`."""
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(key, f'"{path}" names no picture format', "End it in .png, .svg or .pdf.")
    return kind
