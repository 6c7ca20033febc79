"""`hpcsim run`."""

from pathlib import Path

import typer

from hpcsim.cli.habits import NOT_CONVERGED, CaseArgument, ChangesOption, FolderOption


def command(
    context: typer.Context,
    path: CaseArgument,
    folder: FolderOption = Path("out"),
    changes: ChangesOption = None,
) -> None:
    """Iterate a case to a self-consistent beam; write result.h5 and summary.json.

    Start it with mpirun or srun to use several ranks. PETSc options, such as -snes_monitor or
    -pc_type gamg, pass through.

    Exit status: 0 converged, 2 bad input, 3 not converged, 1 anything else.
    """
    from hpcsim.cli.display import Display
    from hpcsim.cli.ranks import all_ranks, read_case
    from hpcsim.simulation.run import observed_run

    with all_ranks(context.obj) as communicator:
        case = read_case(path, changes, communicator)
        with Display(case, communicator.size) as display:
            summary = observed_run(case, folder, communicator, display)
        if communicator.rank == 0:
            display.show_results(summary, folder)
    raise typer.Exit(0 if summary["converged"] else NOT_CONVERGED)
