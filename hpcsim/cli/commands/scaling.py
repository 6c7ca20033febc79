"""`hpcsim scaling`."""

from pathlib import Path
from typing import Annotated

import typer

from hpcsim.cli.messages import FAILED, NOT_CONVERGED, exiting_on_error
from hpcsim.cli.options.common import CaseArgument, ChangesOption, FolderOption, LauncherOption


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
    launcher: LauncherOption = None,
    changes: ChangesOption = None,
) -> None:
    """Run a case on several rank counts; write scaling.csv and scaling.png.

    Start it without mpirun: it launches each run itself. Without --strong or --weak it runs both
    series.

    Exit status: 0 all runs converged, 2 bad input, 3 some did not, 1 some failed.
    """
    from hpcsim.cli.display.scaling import announce_run, show_series
    from hpcsim.cli.options.input_files import read_case_file
    from hpcsim.cluster.launching import read_launcher
    from hpcsim.plots.scaling import plot_scaling
    from hpcsim.plots.style import save_figure
    from hpcsim.studies import points, scaling

    with exiting_on_error():
        case = read_case_file(path, changes)
        kinds = [kind for kind, is_wanted in (("strong", strong), ("weak", weak)) if is_wanted]
        series = dict.fromkeys(kinds or ("strong", "weak"), scaling.read_rank_counts(ranks))
        rows = scaling.run_series(case, folder, series, read_launcher(launcher), announce_run)
        save_figure(plot_scaling(case.title, rows), folder / scaling.PICTURE)
    show_series(rows)
    print(f"Results: {folder / scaling.TABLE}, {folder / scaling.PICTURE}")
    statuses = {row["status"] for row in rows}
    if statuses != {points.CONVERGED}:
        raise typer.Exit(FAILED if points.FAILED in statuses else NOT_CONVERGED)
