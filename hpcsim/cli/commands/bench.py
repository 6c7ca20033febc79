"""`hpcsim bench`."""

from pathlib import Path
from typing import Annotated

import typer

from hpcsim.cli.habits import ChangesOption, FolderOption, LauncherOption, exiting_on_error, say
from hpcsim.studies.bench import OF_KERNELS, OF_RUNS, USUAL, Figure


def command(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]...",
            help=f"Any of {', '.join(OF_RUNS + OF_KERNELS)}. [default: {', '.join(USUAL)}]",
        ),
    ] = None,
    folder: FolderOption = Path("out"),
    repeats: Annotated[int, typer.Option(min=1, help="How often each short run is timed.")] = 3,
    launcher: LauncherOption = None,
    changes: ChangesOption = None,
) -> None:
    """Measure the figures of docs/performance.md on this machine; write bench.json.

    Start it without mpirun, on a machine with two idle cores. The default set takes three minutes.
    """
    from hpcsim.studies.bench.suite import FIGURES, run_benchmarks

    with exiting_on_error():
        run_benchmarks(names or USUAL, folder, launcher, repeats, changes or (), _show)
    print(f"Results: {folder / FIGURES}")


def _show(figure: Figure) -> None:
    say(f"{figure.name:48}{figure.value:9.4g} {figure.unit}")
