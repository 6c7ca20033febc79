"""Count what PETSc sends from rank to rank."""

from functools import cache
from typing import Self

from petsc4py import PETSc


@cache
def _event() -> PETSc.LogEvent:
    PETSc.Log.begin()
    return PETSc.Log.Event("hpcsimRound")


class Traffic:
    """After its `with` block, this holds what PETSc did on this rank inside it."""

    bytes_sent: int
    messages: int
    reductions: int

    def __enter__(self) -> Self:
        self._before = _event().getPerfInfo()
        _event().begin()
        return self

    def __exit__(self, *_: object) -> None:
        _event().end()
        counts = {key: value - self._before[key] for key, value in _event().getPerfInfo().items()}
        # PETSc counts a message both where it is sent and where it is received.
        self.bytes_sent = round(counts["messageLength"] / 2)
        self.messages = round(counts["numMessages"] / 2)
        self.reductions = round(counts["numReductions"])
