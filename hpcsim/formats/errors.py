"""The error for a faulty file, and its conversion to an InputError."""

from collections.abc import Iterator
from contextlib import contextmanager

from hpcsim.errors import InputError


class FormatError(ValueError):
    """A file that cannot be read. The message gives the cause."""

    def __init__(self, cause: str, fix: str | None = None) -> None:
        super().__init__(cause)
        self.fix = fix


@contextmanager
def as_input_error(key: str, fix: str = "Check the file.") -> Iterator[None]:
    """Convert a FormatError to an InputError about `key`. Prefix an InputError with `key`."""
    try:
        yield
    except FormatError as error:
        raise InputError(key, str(error), error.fix or fix) from None
    except InputError as error:
        raise InputError(key, f"{error.key}: {error.cause}", error.fix) from None
