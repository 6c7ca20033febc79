"""What differs between installations when MPI and PETSc start."""

import subprocess
import sys

from support import ROOT, launch

COUNT_ALONE = """
from hpcsim.parallel.startup import start
world = start()
from hpcsim.parallel.traffic import Traffic
if world.rank == 0:
    with Traffic() as traffic:
        pass
    print("messages", traffic.messages)
world.Barrier()
"""
START_WITH_OTHER_NUMPY = """
import sys, types
def init(words):
    raise ValueError("numpy.dtype size changed, may indicate binary incompatibility")
sys.modules["petsc4py"] = types.SimpleNamespace(init=init, __spec__="found")
from hpcsim.cli.main import app
app(["doctor"], obj=[])
"""


def test_one_rank_may_take_its_first_round_alone():
    """As it does to compile the kernels."""
    process = launch("-c", COUNT_ALONE, ranks=2, timeout=90)
    assert process.returncode == 0, process.stderr
    assert "messages 0" in process.stdout


def test_mpi_starts_without_variables():
    command = [sys.executable, "-m", "hpcsim", "doctor"]
    process = subprocess.run(command, capture_output=True, env={}, cwd=ROOT, timeout=120)
    assert process.returncode == 0, process.stderr


def test_a_numpy_that_petsc4py_cannot_use_is_named():
    process = launch("-c", START_WITH_OTHER_NUMPY)
    assert process.returncode == 1
    assert "built for another NumPy" in process.stderr
    assert "Traceback" not in process.stderr
