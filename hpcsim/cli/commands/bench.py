"""`hpcsim bench`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from hpcsim.cli.habits import ChangesOption, FolderOption, exiting_on_error
from hpcsim.errors import InputError

# Those that start MPI in this process come last, since a launcher may then refuse to start.
_OF_RUNS, _OF_KERNELS = ("cases", "ranks", "first", "chopper", "large", "huge"), ("kernels", "stl")
_USUAL = "cases", "ranks", "kernels"


def command(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]...",
            help=f"Any of {', '.join(_OF_RUNS + _OF_KERNELS)}. [default: {', '.join(_USUAL)}]",
        ),
    ] = None,
    folder: FolderOption = Path("out"),
    repeats: Annotated[int, typer.Option(min=1, help="How often each short run is timed.")] = 3,
    launcher: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="What starts the ranks. [default: mpirun]")
    ] = None,
    changes: ChangesOption = None,
) -> None:
    """Measure the figures of docs/performance.md on this machine; write bench.json.

    Start it without mpirun, on a machine with two idle cores. The default set takes three minutes.
    """
    from hpcsim.case.messages import suggest
    from hpcsim.case.overrides import parse_override
    from hpcsim.parallel.startup import start
    from hpcsim.results.folder import prepare_folder, write_text
    from hpcsim.studies.bench.runs import Runs
    from hpcsim.studies.scaling import read_launcher

    with exiting_on_error():
        known, wanted, figures = _OF_RUNS + _OF_KERNELS, names or _USUAL, {}
        for name in set(wanted) - set(known):
            raise InputError("NAME", f'there is no benchmark "{name}"', suggest(name, known))
        overrides = dict(map(parse_override, changes or ()))
        prepare_folder(folder)
        runs = Runs(read_launcher(launcher), repeats, changes or [])
        for name in (name for name in known if name in wanted):
            if name in _OF_KERNELS:
                start()
                from hpcsim.studies.bench.kernels import Kernels
            for figure in getattr(
                runs if name in _OF_RUNS else Kernels(repeats, overrides), name
            )():
                print(f"{figure.name:48}{figure.value:9.4g} {figure.unit}", flush=True)
                figures[figure.name] = {"value": float(figure.value), "unit": figure.unit}
                write_text(folder / "bench.json", json.dumps(figures, indent=1) + "\n")
        print(f"Results: {folder / 'bench.json'}")
