"""Whether a person is watching the output."""

import os
import sys
from pathlib import Path

import psutil


def is_terminal() -> bool:
    """Return whether standard output ends on a terminal.

    Open MPI gives every rank a pseudo-terminal, even when mpirun itself writes to a file. So the
    question goes to the nearest ancestor whose output is not ours, which is the launcher.
    """
    if not sys.stdout.isatty():
        return False
    if "OMPI_COMM_WORLD_RANK" not in os.environ:
        return True
    try:
        ours = Path("/proc/self/fd/1").readlink()
        for ancestor in psutil.Process().parents():
            if (theirs := Path(f"/proc/{ancestor.pid}/fd/1").readlink()) != ours:
                return str(theirs).startswith(("/dev/pts/", "/dev/tty"))
    except (OSError, psutil.Error):
        pass
    return False
