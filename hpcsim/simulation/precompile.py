"""Let one rank per machine compile the kernels, while the others wait and then load them."""

from collections.abc import Callable

from mpi4py import MPI

from hpcsim.case.loading import load_case
from hpcsim.compiled.jit import cache_folder
from hpcsim.parallel.startup import Communicator
from hpcsim.simulation.iteration import Iteration
from hpcsim.simulation.problem import read_problem

# Kernels have one signature in all geometries, so one case will do. The small ones that sample a
# cathode are left to the first run that has one.
_TINY_CASE = {
    "grid": {"geometry": "rz", "spacing": "0.5 mm", "r": ["0 m", "20 mm"], "z": ["0 m", "40 mm"]},
    "electrode": [
        {
            "name": "end",
            "potential": "-1 kV",
            "outline": {"unit": "mm", "points": [[38, 0], [41, 0], [41, 21]]},
        }
    ],
    "plasma": {"model": "positive", "potential": "0 V", "electron_temperature": "5 eV"},
    "beam": [
        {
            "species": "H+",
            "source": "disc",
            "z": "0 m",
            "radius": "2 mm",
            "current": "1 mA",
            "energy": "5 eV",
            "particles": 16,
        }
    ],
    "solver": {"max_rounds": 1},
}


def precompile(
    communicator: Communicator, announce: Callable[[str], None], *, with_steps: bool = False
) -> None:
    """Fill the cache of kernels, also `with_steps` in time. All ranks call this together."""
    markers = [cache_folder() / name for name in ["complete", "steps"][: 1 + with_steps]]
    machine = communicator.Split_type(MPI.COMM_TYPE_SHARED)
    if machine.rank == 0 and not markers[-1].exists():
        announce("Compiling the kernels; later runs will find them ready.")
        case = load_case(_TINY_CASE, {"time.duration": "1 ns"} if with_steps else None)
        iteration = Iteration(read_problem(case), MPI.COMM_SELF)
        iteration.converge()
        if with_steps:
            from hpcsim.simulation.transient.stepper import Stepper

            stepper = Stepper(iteration.level)
            stepper.push(stepper.launch())
        iteration.level.close()
        for marker in markers:
            marker.touch()
    machine.Barrier()
    machine.Free()
