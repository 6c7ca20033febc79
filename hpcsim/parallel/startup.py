"""Start MPI and PETSc. Importing this module starts neither."""

import importlib.util
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from hpcsim.errors import HpcsimError
from hpcsim.parallel.launcher import check_launcher

Communicator: TypeAlias = Any  # An mpi4py communicator.

_DEBIAN_BUILDS = "petsc*/*-real/lib/python3/dist-packages"


def start(petsc_options: Sequence[str] = (), *, checks_launcher: bool = True) -> Communicator:
    """Start MPI and PETSc unless they run already, and return the communicator of all ranks."""
    # Debian's h5py loads its serial build unless it recognises the launcher, and srun it does not.
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
    if importlib.util.find_spec("petsc4py") is None:
        # Without the -dev packages, Debian leaves petsc4py off the import path.
        sys.path.extend(map(str, sorted(Path("/usr/lib/petscdir").glob(_DEBIAN_BUILDS))[-1:]))
    try:
        import petsc4py
        from mpi4py import MPI
    except ImportError as error:
        raise HpcsimError(
            f"a run needs mpi4py and petsc4py, but: {error}. `make setup` installs them."
        ) from None
    if checks_launcher:
        check_launcher(MPI.COMM_WORLD.size, MPI.get_vendor()[0])
    # Each init books a collective clean-up at exit, where a rank with more would wait for ever.
    if "petsc4py.PETSc" not in sys.modules:
        petsc4py.init(["hpcsim", "-no_signal_handler", *petsc_options])  # Checkpoints need SIGTERM.
    from petsc4py import PETSc

    if petsc_options:  # PETSc may have been running before.
        PETSc.Options().insertString(" ".join(petsc_options))
    return MPI.COMM_WORLD
