"""The `hpcsim` command."""

import atexit
import gc
import importlib
import inspect
import io
import os
import pkgutil
import re
import sys
from contextlib import redirect_stdout, suppress
from typing import Annotated

import typer

from hpcsim.cli import commands
from hpcsim.cli.options.common import BAD_INPUT, print_error
from hpcsim.errors import InputError
from hpcsim.version import __version__

_PETSC_OPTION = re.compile(r"-[a-z][a-z0-9]+(_\w+)+|-info")
_HELP_FLAGS = ["--help", "-h"]
_RANK_VARIABLES = "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": _HELP_FLAGS},
)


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
    """Simulate ion extraction from a plasma, and low-energy beam transport.

    Every command exits with 0 if all went well, 2 for bad input, 3 if its results are written but
    have not converged, and 1 for anything else.
    """


_COMMANDS = {
    module.name: importlib.import_module(f"{commands.__name__}.{module.name}").command
    for module in pkgutil.iter_modules(commands.__path__)
}
for _name, _command in _COMMANDS.items():
    # Left to itself, Typer cuts the first line short in the list of commands.
    app.command(_name, short_help=(_command.__doc__ or "").partition("\n")[0])(_command)


def split_petsc_options(words: list[str]) -> tuple[list[str], list[str]]:
    """Separate our words from PETSc's, whose -ksp_monitor would be read as a row of short flags."""
    ours: list[str] = []
    theirs: list[str] = []
    awaits_value = False
    for word in words:
        is_option = bool(_PETSC_OPTION.fullmatch(word))
        is_command = word in _COMMANDS and not ours
        is_ours = re.match(r"-[-a-zA-Z]", word) or word.lower().endswith(".toml") or is_command
        (theirs if is_option or (awaits_value and not is_ours) else ours).append(word)
        awaits_value = is_option
    return ours, theirs


def _runs_on_all_ranks(name: str) -> bool:
    """Such a command takes the context, which holds PETSc's options."""
    return "context" in inspect.signature(_COMMANDS[name]).parameters


def _keep_quiet_unless_running(words: list[str]) -> None:
    """Leave help, usage errors and serial commands to rank 0, before MPI has started."""
    with redirect_stdout(None), suppress(Exception):
        alone = typer.Typer(add_completion=False)  # Building all commands would hold up the job.
        alone.command()(_COMMANDS[words[0]])
        command = typer.main.get_command(alone)
        command.make_context(words[0], words[1:], help_option_names=_HELP_FLAGS)
        if _runs_on_all_ranks(words[0]):
            return
    sys.exit(0)


def _refuse_petsc_options(ours: list[str], theirs: list[str]) -> None:
    """Exit if the command has no PETSc to give them to, or they would be lost without a word."""
    if theirs and ours and ours[0] in _COMMANDS and not _runs_on_all_ranks(ours[0]):
        cause = f"`hpcsim {ours[0]}` takes no options for PETSc"
        fix = "Leave it out. Runs that it launches read them from the variable PETSC_OPTIONS."
        print_error(InputError(theirs[0], cause, fix))
        sys.exit(BAD_INPUT)


def main() -> None:
    """Run the command line."""
    # The ranks are the parallelism. Threads inside NumPy would only fight them for the cores.
    for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name must not end a run in an ASCII locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(200_000)  # Imports make many objects and no garbage.
    atexit.register(gc.freeze)  # Nor is it worth collecting them on the way out.
    ours, theirs = split_petsc_options(sys.argv[1:])
    if any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES):
        _keep_quiet_unless_running(ours)
    _refuse_petsc_options(ours, theirs)
    app(ours, prog_name="hpcsim", obj=theirs)
