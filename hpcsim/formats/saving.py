"""Write files safely: a failed write keeps the old file, and inputs are not overwritten."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from hpcsim.errors import InputError
from hpcsim.formats.errors import FormatError


def draft_for(path: Path) -> Path:
    """Return a new temporary name beside `path`, and make the folder; or raise OSError."""
    if path.exists() and not (path.is_file() or path.is_dir()):  # The renaming would delete it.
        raise OSError("it is a device or a pipe")
    path.parent.mkdir(parents=True, exist_ok=True)
    # Use a random number: processes on two machines can have the same process id.
    return path.parent / f"{path.name[:100]}.{secrets.randbits(32)}.partial"


def put_in_place(drafts: Mapping[Path, Path], *, keeps_previous: bool = False) -> None:
    """Rename finished temporary files, or raise OSError. `drafts` is keyed by the final paths.

    After a crash at any moment, each path holds a whole file, the old one or the new one. With
    `keeps_previous`, the old files become previous-NAME first.
    """
    for draft in drafts.values():
        _flush_to_disk(draft)
    for path in drafts if keeps_previous else ():
        with suppress(FileNotFoundError):
            path.replace(path.with_name(f"previous-{path.name}"))
    for path, draft in drafts.items():
        draft.replace(path)
    for folder in {path.parent for path in drafts}:
        with suppress(PermissionError):  # A folder may allow writing without reading.
            _flush_to_disk(folder)


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Yield a temporary path, and rename it to `path` once it is written; or raise OSError."""
    draft = draft_for(path)
    try:
        yield draft
        put_in_place({path: draft})
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Like `drafting`, but raise FormatError."""
    try:
        with drafting(path) as draft:
            yield draft
    except OSError as error:
        cause = f"the file cannot be written ({error.strerror or error})"
        raise FormatError(cause, "Choose another path.") from None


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
    """Like `drafting`, but refuse to overwrite `inputs`, and raise InputError about `key`."""
    refuse_inputs(path, inputs, key)
    try:
        with writing(path) as draft:
            yield draft
    except FormatError as error:
        raise InputError(key, f'"{path}": {error}', error.fix or "") from None


def _flush_to_disk(path: Path) -> None:
    """Sync a file or folder. Otherwise a crash could leave the new name without its content."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Some file systems cannot do it for a folder.
            raise
    finally:
        os.close(descriptor)
