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
from hpcsim.cli.messages import BAD_INPUT, print_error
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
def _global_options(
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
    # Without short_help, Typer truncates the first line in the list of commands.
    app.command(_name, short_help=(_command.__doc__ or "").partition("\n")[0])(_command)


def split_petsc_options(words: list[str]) -> tuple[list[str], list[str]]:
    """Separate hpcsim's arguments from PETSc's. Typer would read -ksp_monitor as short flags."""
    hpcsim_args: list[str] = []
    petsc_args: list[str] = []
    awaits_value = False
    for word in words:
        is_option = bool(_PETSC_OPTION.fullmatch(word))
        is_command = word in _COMMANDS and not hpcsim_args
        is_ours = re.match(r"-[-a-zA-Z]", word) or word.lower().endswith(".toml") or is_command
        is_for_petsc = is_option or (awaits_value and not is_ours)
        (petsc_args if is_for_petsc else hpcsim_args).append(word)
        awaits_value = is_option
    return hpcsim_args, petsc_args


def _runs_on_all_ranks(name: str) -> bool:
    """Return whether a command is parallel. Only those take `context`, with PETSc's options."""
    return "context" in inspect.signature(_COMMANDS[name]).parameters


def _exit_unless_parallel_run(words: list[str]) -> None:
    """Exit on help, a usage error or a serial command. Rank 0 handles those, without MPI."""
    with redirect_stdout(None), suppress(Exception):
        single_app = typer.Typer(add_completion=False)  # Building all commands would be slow.
        single_app.command()(_COMMANDS[words[0]])
        command = typer.main.get_command(single_app)
        command.make_context(words[0], words[1:], help_option_names=_HELP_FLAGS)
        if _runs_on_all_ranks(words[0]):
            return
    sys.exit(0)


def _refuse_petsc_options(hpcsim_args: list[str], petsc_args: list[str]) -> None:
    """Exit if a command that does not use PETSc gets PETSc options. It would ignore them."""
    name = hpcsim_args[0] if hpcsim_args else ""
    if petsc_args and name in _COMMANDS and not _runs_on_all_ranks(name):
        cause = f"`hpcsim {name}` takes no options for PETSc"
        fix = "Leave it out. Runs that it launches read them from the variable PETSC_OPTIONS."
        print_error(InputError(petsc_args[0], cause, fix))
        sys.exit(BAD_INPUT)


def main() -> None:
    """Run the command line."""
    # The MPI ranks already use the cores. NumPy's threads would compete with them.
    for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(variable, "1")
    # In an ASCII locale, printing a name with other characters must not crash the run.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(200_000)  # Imports make many objects and no garbage.
    atexit.register(gc.freeze)  # Skip the garbage collection at exit, which only costs time.
    hpcsim_args, petsc_args = split_petsc_options(sys.argv[1:])
    if any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES):
        _exit_unless_parallel_run(hpcsim_args)
    _refuse_petsc_options(hpcsim_args, petsc_args)
    app(hpcsim_args, prog_name="hpcsim", obj=petsc_args)
