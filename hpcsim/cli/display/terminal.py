"""Detect whether the output goes to a terminal."""

import os
import sys
from pathlib import Path

import psutil


def is_terminal() -> bool:
    """Return whether standard output goes to a terminal.

    Open MPI gives every rank a pseudo-terminal, even when mpirun itself writes to a file. So check
    the output of the launcher, which is the nearest ancestor process with a different output.
    """
    if not sys.stdout.isatty():
        return False
    if "OMPI_COMM_WORLD_RANK" not in os.environ:
        return True
    try:
        own_output = Path("/proc/self/fd/1").readlink()
        for ancestor in psutil.Process().parents():
            if (launcher_output := Path(f"/proc/{ancestor.pid}/fd/1").readlink()) != own_output:
                return str(launcher_output).startswith(("/dev/pts/", "/dev/tty"))
    except (OSError, psutil.Error):
        pass
    return False
