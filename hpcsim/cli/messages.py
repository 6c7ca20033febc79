"""The messages and the exit statuses of all commands."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from hpcsim.errors import HpcsimError, InputError

FAILED = 1  # Any error other than bad input.
BAD_INPUT = 2
NOT_CONVERGED = 3  # The results are written, but have not converged.


def say(line: str) -> None:
    """Print a line in one write and flush it, because other ranks may print too."""
    print(f"{line}\n", end="", flush=True)


def warn(message: object) -> None:
    """Print a warning to standard error."""
    print(f"warning: {message}", file=sys.stderr)


def print_error(error: HpcsimError) -> None:
    """Print why a command fails."""
    print(f"error: {error}", file=sys.stderr, flush=True)


@contextmanager
def exiting_on_error(*, prints_error: bool = True) -> Iterator[None]:
    """Turn an HpcsimError into a message and an exit status.

    In a parallel run, only one rank should set `prints_error`.
    """
    try:
        yield
    except HpcsimError as error:
        if prints_error:
            print_error(error)
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
