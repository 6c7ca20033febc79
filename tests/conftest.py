"""Tests marked `mpi` run on every rank count that pytest is started with; the rest on one."""

import os

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from hpcsim.parallel.startup import start

WORLD = start()  # Before any test module imports PETSc.


@pytest.fixture(scope="session")
def world():
    from hpcsim.simulation.precompile import precompile

    precompile(WORLD, lambda _: None)
    return WORLD


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A rank that fails would leave the others waiting, so it ends the job."""
    report = yield
    if report.failed and WORLD.size > 1:
        os.write(2, f"\n{item.nodeid} on rank {WORLD.rank}:\n{report.longreprtext}\n".encode())
        WORLD.Abort(1)
    return report
