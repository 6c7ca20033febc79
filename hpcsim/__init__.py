"""Self-consistent ion extraction and low-energy beam transport, in parallel.

The names in __all__ are the public interface; see docs/python-api.md. Importing starts no MPI.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hpcsim.errors import HpcsimError, InputError
from hpcsim.version import __version__

if TYPE_CHECKING:
    from hpcsim.case.loading import load_case
    from hpcsim.results.reader import Result, open_result
    from hpcsim.simulation.run import run

__all__ = ["HpcsimError", "InputError", "Result", "__version__", "load_case", "open_result", "run"]

_LAZY = {
    "load_case": "hpcsim.case.loading",
    "run": "hpcsim.simulation.run",
    "open_result": "hpcsim.results.reader",
    "Result": "hpcsim.results.reader",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `hpcsim --help` need not wait for NumPy."""
    if name not in _LAZY:
        raise AttributeError(f"module 'hpcsim' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)
