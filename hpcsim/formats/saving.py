"""Write what a command makes, so that neither an earlier file nor an input is lost."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcsim.errors import InputError
from hpcsim.formats import files
from hpcsim.formats.errors import FormatError


def refuse_inputs(path: Path, inputs: Iterable[Path], key: str = "--output") -> None:
    """Raise InputError for the option `key` if writing to `path` would destroy an input."""
    try:
        is_input = any(each.exists() and path.samefile(each) for each in inputs)
    except OSError:
        is_input = False
    if is_input:
        raise InputError(key, f'"{path}" is also an input', "Choose another name.")


@contextmanager
def replacing(path: Path, key: str = "--output", inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a path to write to, and then put it in the place of `path`, or raise InputError."""
    refuse_inputs(path, inputs, key)
    try:
        with files.replacing(path) as draft:
            yield draft
    except FormatError as error:
        raise InputError(key, f'"{path}": {error}', error.fix or "") from None
