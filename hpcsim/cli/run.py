"""`hpcsim run`: rank 0 reads the case and does all the talking."""

import sys
from collections.abc import Sequence
from pathlib import Path

from hpcsim.case.loading import load_case
from hpcsim.case.overrides import parse_override
from hpcsim.cli.display import Display
from hpcsim.errors import HpcsimError
from hpcsim.parallel.failure import failing_together, on_first_rank
from hpcsim.parallel.startup import start
from hpcsim.simulation.run import observed_run


def run_case(path: Path, folder: Path, changes: Sequence[str], petsc_options: list[str]) -> bool:
    """Run a case file and return whether it converged. An HpcsimError is printed, and raised."""
    communicator = None
    try:
        # PETSc ignores a misspelt option unless it is asked to list the unused ones.
        communicator = start([*petsc_options, "-options_left"] if petsc_options else [])
        with failing_together(communicator):
            case = on_first_rank(
                communicator, lambda: load_case(path, dict(map(parse_override, changes)))
            )
            with Display(case, communicator.size) as display:
                summary = observed_run(case, folder, communicator, display)
            if communicator.rank == 0:
                display.show_results(summary, folder)
            return bool(summary["converged"])
    except HpcsimError as error:
        if communicator is None or communicator.rank == 0:
            print(f"error: {error}", file=sys.stderr, flush=True)
        raise
