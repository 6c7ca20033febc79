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
from hpcsim.version import __version__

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


_COMMANDS = [module.name for module in pkgutil.iter_modules(commands.__path__)]
for _name in _COMMANDS:
    app.command(_name)(importlib.import_module(f"{commands.__name__}.{_name}").command)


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


def _keep_quiet_unless_running(words: list[str]) -> None:
    """Leave help, usage errors and serial commands to rank 0, before MPI has started.

    A command runs on all ranks if it takes the context, which holds PETSc's options.
    """
    with redirect_stdout(None), suppress(Exception):
        command = typer.main.get_command(app).commands[words[0]]  # type: ignore[attr-defined]
        command.make_context(words[0], words[1:])
        if "context" in inspect.signature(command.callback).parameters:
            return
    sys.exit(0)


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
    app(ours, prog_name="hpcsim", obj=theirs)
