"""Count what the solver sends from rank to rank."""

from functools import cache
from typing import Self

from petsc4py import PETSc

from hpcsim.parallel.halo import Halo


@cache
def _event() -> PETSc.LogEvent:
    PETSc.Log.begin()
    return PETSc.Log.Event("hpcsimRound")


class Traffic:
    """Counts the solver's communication on this rank within a `with` block."""

    bytes_sent: int
    messages: int
    reductions: int

    def __enter__(self) -> Self:
        self._before = _event().getPerfInfo()
        self._halos_before = Halo.bytes_sent, Halo.messages
        _event().begin()
        return self

    def __exit__(self, *_: object) -> None:
        _event().end()
        counts = {key: value - self._before[key] for key, value in _event().getPerfInfo().items()}
        # PETSc counts a message both where it is sent and where it is received.
        petsc_bytes = round(counts["messageLength"] / 2)
        self.bytes_sent = petsc_bytes + Halo.bytes_sent - self._halos_before[0]
        self.messages = round(counts["numMessages"] / 2) + Halo.messages - self._halos_before[1]
        self.reductions = round(counts["numReductions"])
