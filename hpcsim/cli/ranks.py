"""Start MPI and read the case, for the commands that run on several ranks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hpcsim.case.schema import Case
from hpcsim.cli.messages import exiting_on_error
from hpcsim.cli.options.input_files import read_case_file
from hpcsim.parallel.failure import failing_together, on_first_rank
from hpcsim.parallel.startup import Communicator, start


@contextmanager
def all_ranks(petsc_options: Sequence[str]) -> Iterator[Communicator]:
    """Start MPI and PETSc. Rank 0 alone reports an error, and all ranks exit with its status."""
    with exiting_on_error():
        # PETSc ignores a misspelt option unless it is asked to list the unused ones.
        communicator = start([*petsc_options, "-options_left"] if petsc_options else [])
    with exiting_on_error(prints_error=communicator.rank == 0), failing_together(communicator):
        yield communicator


def read_case(path: Path, changes: Sequence[str] | None, communicator: Communicator) -> Case:
    """Read a case file and apply --set on rank 0. Return the case on all ranks."""
    return on_first_rank(communicator, lambda: read_case_file(path, changes))
