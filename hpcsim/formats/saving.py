"""Write a file under another name and then rename it, so that an earlier one stays whole."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpcsim.errors import InputError


@contextmanager
def replacing(path: Path, key: str = "--output", inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a path to write to, with the same suffix, and then put it in the place of `path`.

    A failure is an InputError for the option `key`, as is a `path` that is one of the `inputs`.
    """
    draft = path.parent / f".{os.getpid()}.partial{path.suffix}"
    try:
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise InputError(key, f'"{path}" is also an input', "Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        cause = f'"{path}" cannot be written ({error.strerror or error})'
        raise InputError(key, cause, "Choose another path.") from None
    finally:
        with suppress(OSError):
            draft.unlink()
