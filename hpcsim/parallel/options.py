"""Defaults for PETSc settings that only its options database can reach."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def default_options(defaults: Mapping[str, object]) -> Iterator[None]:
    """Set the options that the user has not, and leave the database as it was."""
    options = PETSc.Options()
    ours = [name for name in defaults if not options.hasName(name)]
    for name in ours:
        options.setValue(name, defaults[name])
    try:
        yield
    finally:
        for name in ours:
            options.delValue(name)
