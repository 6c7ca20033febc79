"""What all commands share: their common flags, and their exit status."""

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


@contextmanager
def exiting_on_error(*, speaks: bool = True) -> Iterator[None]:
    """Turn an HpcsimError into a message and an exit status. Of several ranks, only one speaks."""
    try:
        yield
    except HpcsimError as error:
        if speaks:
            print(f"error: {error}", file=sys.stderr, flush=True)
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
