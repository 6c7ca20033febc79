"""How a caller steers a run, and how it hears of the progress."""

from dataclasses import dataclass, field
from pathlib import Path

from hpcsim.results.record import Round
from hpcsim.simulation.control.schedule import Schedule


class Observer:
    """Hears of a run's progress on rank 0. This one stays silent."""

    def announce(self, message: str) -> None:
        """Hear a sentence meant for the user."""

    def round_done(self, latest: Round) -> None:
        """Hear of a finished round."""


@dataclass(frozen=True)
class Controls:
    """Where a run starts, and when it saves and stops."""

    resume: bool = False
    start_from: Path | None = None
    schedule: Schedule = field(default_factory=Schedule)
