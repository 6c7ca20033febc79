"""How a caller controls a run and receives its progress."""

from dataclasses import dataclass, field
from pathlib import Path

from hpcsim.results.record import Round
from hpcsim.simulation.control.schedule import Schedule


class Observer:
    """Receives a run's progress on rank 0. This base class ignores it."""

    def announce(self, message: str) -> None:
        """Receive a message for the user."""

    def round_done(self, latest: Round) -> None:
        """Receive a finished round."""


@dataclass(frozen=True)
class Controls:
    """Where a run starts, and when it saves and stops."""

    resume: bool = False
    start_from: Path | None = None
    schedule: Schedule = field(default_factory=Schedule)
