"""A whole run: check, iterate, write."""

import os
import time
from pathlib import Path
from typing import Any

from hpcsim.case.schema import Case
from hpcsim.parallel.failure import failing_together, on_first_rank
from hpcsim.parallel.startup import Communicator, start
from hpcsim.results.folder import prepare_folder, publishing
from hpcsim.results.record import Round
from hpcsim.results.summary import summarise


class Observer:
    """Hears of a run's progress on rank 0. This one stays silent."""

    def announce(self, message: str) -> None:
        """Hear a sentence meant for the user."""

    def round_done(self, latest: Round) -> None:
        """Hear of a finished round."""


def run(
    case: Case, output: str | os.PathLike[str], communicator: Communicator | None = None
) -> dict[str, Any]:
    """Solve a case, write result.h5 and summary.json into `output`, and return the summary.

    All ranks of the mpi4py `communicator` (by default, all that were started) call this together.
    A run that does not converge returns too, with summary["converged"] false.
    """
    world = start()
    communicator = world if communicator is None else communicator
    with failing_together(communicator):
        return observed_run(case, Path(output), communicator, Observer())


def observed_run(
    case: Case, folder: Path, communicator: Communicator, observer: Observer
) -> dict[str, Any]:
    """Do what `run` does, once MPI and PETSc have started."""
    from hpcsim.simulation.problem import read_problem
    from hpcsim.simulation.resources import check_resources

    started = time.perf_counter()
    observer = observer if communicator.rank == 0 else Observer()
    problem = on_first_rank(communicator, lambda: read_problem(case))
    check_resources(problem, communicator)
    on_first_rank(communicator, lambda: prepare_folder(folder))

    from hpcsim.results.hdf5 import write_plan
    from hpcsim.results.openpmd import plan_result
    from hpcsim.simulation.iteration import Iteration
    from hpcsim.simulation.precompile import precompile

    precompile(communicator, observer.announce)
    iteration = Iteration(problem, communicator, observer.round_done)
    outcome = iteration.converge()
    iteration.level.close()

    summary = summarise(case, outcome, communicator.size, time.perf_counter() - started)
    summary = communicator.bcast(summary)  # The ranks' clocks differ.
    with publishing(folder, summary, communicator) as draft:
        write_plan(draft, plan_result(case, outcome, summary, communicator), communicator)
    return summary
