"""Defaults for PETSc settings that only its options database can reach."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def default_options(defaults: Mapping[str, object]) -> Iterator[None]:
    """Set the options that the user has not set, and remove them again afterwards."""
    options = PETSc.Options()
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options.setValue(name, defaults[name])
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)
