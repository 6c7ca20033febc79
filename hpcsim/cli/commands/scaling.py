"""`hpcsim scaling`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hpcsim.cli.habits import (
    FAILED,
    NOT_CONVERGED,
    CaseArgument,
    ChangesOption,
    FolderOption,
    exiting_on_error,
)
from hpcsim.errors import InputError

# The heading, the column of scaling.csv, and the factor to the heading's unit.
_SHOWN = (
    *((f"{phase}\ns", f"seconds_{phase}", 1) for phase in ("total", "setup", "field", "rays")),
    ("round\ns", "seconds_per_round", 1),
    ("efficiency", "efficiency", 1),
    ("memory\nMB/rank", "memory_per_rank", 1e-6),
    ("imbalance\nunknowns", "imbalance_unknowns", 1),
    ("imbalance\nsteps", "imbalance_ray_steps", 1),
    ("rays\nmigrated", "rays_migrated", 1),
    ("sent\nMB", "bytes_sent", 1e-6),
)


def command(
    path: CaseArgument,
    folder: FolderOption = Path("out"),
    ranks: Annotated[
        str,
        typer.Option(
            "--ranks",
            "-n",
            metavar="LIST",
            help="Rank counts such as 1,2,4. One number stands for the powers of two up to it.",
        ),
    ] = "1,2",
    strong: Annotated[bool, typer.Option("--strong", help="Keep the case as it is.")] = False,
    weak: Annotated[
        bool, typer.Option("--weak", help="Let the nodes and the ray steps grow with the ranks.")
    ] = False,
    launcher: Annotated[
        str | None,
        typer.Option(
            metavar="COMMAND",
            help='What goes before -n N, such as "mpirun --oversubscribe". '
            "By default mpirun, or srun if there is no mpirun.",
        ),
    ] = None,
    changes: ChangesOption = None,
) -> None:
    """Run a case on several rank counts; write scaling.csv and scaling.png.

    Start it without mpirun: it launches each run itself. Without --strong or --weak it runs both
    series.

    Exit status: 0 all runs converged, 2 bad input, 3 some did not, 1 some failed.
    """
    from hpcsim.case.loading import load_case
    from hpcsim.case.overrides import parse_override
    from hpcsim.parallel.launcher import launched_processes
    from hpcsim.plots.scaling import plot_scaling
    from hpcsim.plots.style import save_figure
    from hpcsim.studies import scaling

    with exiting_on_error():
        if (launched_processes() or ("", 1))[1] > 1:
            cause = "hpcsim scaling launches its own runs"
            raise InputError("launcher", cause, "Start it without mpirun or srun.")
        case = load_case(path, dict(map(parse_override, changes or ())))
        kinds = [kind for kind, is_wanted in (("strong", strong), ("weak", weak)) if is_wanted]
        series = dict.fromkeys(kinds or ("strong", "weak"), scaling.read_rank_counts(ranks))
        rows = scaling.run_series(case, folder, series, scaling.read_launcher(launcher), _announce)
        save_figure(plot_scaling(case.title, rows), folder / scaling.PICTURE)
    _show(rows)
    print(f"Results: {folder / scaling.TABLE}, {folder / scaling.PICTURE}")
    statuses = {row["status"] for row in rows}
    raise typer.Exit(
        FAILED if "failed" in statuses else NOT_CONVERGED * (statuses != {"converged"})
    )


def _announce(row: dict[str, Any]) -> None:
    words = f"{row['series']} on {row['ranks']}", row["status"], row["message"]
    print(": ".join(filter(None, words)), flush=True)


def _show(rows: list[dict[str, Any]]) -> None:
    from hpcsim.cli.tables import print_table, show_figure

    marks = ["*" * (row.get("oversubscribed") == "true") for row in rows]
    cells = [
        [row["series"], f"{row['ranks']}{mark}"]
        + [show_figure(row.get(column), factor) for _, column, factor in _SHOWN]
        for row, mark in zip(rows, marks, strict=True)
    ]
    print_table([["series", "ranks", *(heading for heading, _, _ in _SHOWN)], *cells], labels=2)
    print()
    if any(marks):
        print("* More ranks than cores: the counts hold, but the times and the efficiency do not.")
