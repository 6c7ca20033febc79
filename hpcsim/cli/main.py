"""The `hpcsim` command."""

import io
import os
import re
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Annotated

import typer

from hpcsim.errors import HpcsimError, InputError
from hpcsim.version import __version__

FAILED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3

_PETSC_OPTION = re.compile(r"-[a-z][a-z0-9]+(_\w+)+|-info")
_RANK_VARIABLES = "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"hpcsim {__version__}")
        raise typer.Exit


@app.callback(no_args_is_help=True)
def _top(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Simulate ion extraction from a plasma, and low-energy beam transport."""


@app.command()
def run(
    context: typer.Context,
    case: Annotated[Path, typer.Argument(metavar="CASE", help="The case file, in TOML.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ] = Path("out"),
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help='Change a key: grid.spacing="0.1 mm".'),
    ] = None,
) -> None:
    """Iterate a case to a self-consistent beam; write result.h5 and summary.json.

    Start it with mpirun or srun to use several ranks. PETSc options, such as -snes_monitor or
    -pc_type gamg, pass through.

    Exit status: 0 converged, 2 bad input, 3 not converged, 1 anything else.
    """
    from hpcsim.cli.run import run_case

    try:
        converged = run_case(case, output, changes or [], petsc_options=context.obj)
    except HpcsimError as error:
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
    raise typer.Exit(0 if converged else NOT_CONVERGED)


def split_petsc_options(words: list[str]) -> tuple[list[str], list[str]]:
    """Separate our words from PETSc's, whose -ksp_monitor would be read as a row of short flags."""
    ours: list[str] = []
    theirs: list[str] = []
    awaits_value = False
    for word in words:
        is_option = bool(_PETSC_OPTION.fullmatch(word))
        is_ours = re.match(r"-[-a-zA-Z]", word) or word.lower().endswith(".toml") or word == "run"
        (theirs if is_option or (awaits_value and not is_ours) else ours).append(word)
        awaits_value = is_option
    return ours, theirs


def _keep_quiet_unless_running(words: list[str]) -> None:
    """Leave help and usage errors to rank 0, before MPI has started."""
    command = typer.main.get_command(app).commands["run"]  # type: ignore[attr-defined]
    with redirect_stdout(None), suppress(Exception):
        if words[0] == "run" and command.make_context("run", words[1:]):
            return
    sys.exit(0)


def main() -> None:
    """Run the command line."""
    # The ranks are the parallelism. Threads inside NumPy would only fight them for the cores.
    for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name must not end a run in an ASCII locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    ours, theirs = split_petsc_options(sys.argv[1:])
    if any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES):
        _keep_quiet_unless_running(ours)
    app(ours, prog_name="hpcsim", obj=theirs)
