"""What all commands share: their common flags, their messages and their exit status."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from hpcsim.errors import HpcsimError, InputError

FAILED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3

CaseArgument = Annotated[Path, typer.Argument(metavar="CASE", help="The case file, in TOML.")]
FolderOption = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
]
ChangesOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help='Change a key: grid.spacing="0.1 mm".'),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the results as JSON, in SI units.")]
LauncherOption = Annotated[
    str | None,
    typer.Option(
        "--launcher",
        metavar="COMMAND",
        help='What starts the ranks, such as "srun --mpi=pmix" or "mpirun --oversubscribe". '
        "[default: mpirun, or srun if there is no mpirun]",
    ),
]


def say(line: str) -> None:
    """Print a line at once and in one piece, since other ranks may print too."""
    print(f"{line}\n", end="", flush=True)


def warn(message: object) -> None:
    """Print a warning where it does not mix with the output."""
    print(f"warning: {message}", file=sys.stderr)


def print_error(error: HpcsimError) -> None:
    """Print why a command fails."""
    print(f"error: {error}", file=sys.stderr, flush=True)


def require_within(flag: str, value: float, least: float, most: float) -> None:
    """Raise InputError for a number out of range. Typer's own check lets "nan" through."""
    if not least <= value <= most:
        raise InputError(flag, f"{value:g} is out of range", f"Use {least:g} to {most:g}.")


@contextmanager
def exiting_on_error(*, speaks: bool = True) -> Iterator[None]:
    """Turn an HpcsimError into a message and an exit status. Of several ranks, only one speaks."""
    try:
        yield
    except HpcsimError as error:
        if speaks:
            print_error(error)
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
