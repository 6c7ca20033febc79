"""When a run takes a checkpoint, and when it stops early: a period, a time limit, and signals."""

import math
import signal
import time
from typing import NamedTuple

from hpcsim.parallel.startup import Communicator

_USUAL_INTERVAL = 60.0  # s
_LARGEST_SHARE = 0.05  # Of the run's time, for checkpoints at the usual interval.
_RESERVED_STEPS, _RESERVED_SAVES = 2, 3  # The last step, a checkpoint and the results must fit.

_heard: set[signal.Signals] = set()


def listen_for_signals() -> None:
    """Let SIGTERM and SIGUSR1 stop every run of this process at its next `decide`.

    SIGCONT only asks for a checkpoint: mpirun sends it a second before it passes SIGTERM on, and
    kills the ranks a second after that.
    """
    for number in signal.SIGTERM, signal.SIGUSR1, signal.SIGCONT:
        signal.signal(number, lambda number, _: _heard.add(signal.Signals(number)))
        signal.siginterrupt(number, False)  # MPI and HDF5 need not expect EINTR.


class Decision(NamedTuple):
    """What to do between two steps of a run. A run that stops saves first."""

    saves: bool
    stop: str | None  # Why, as in "stopped by SIGTERM".


class Schedule:
    """The clock of one job. A driver calls `begin`, and `decide` after each of its steps.

    Times are in seconds, and `max_time` counts from now.
    """

    def __init__(self, max_time: float | None = None, interval: float | None = None) -> None:
        self._deadline = math.inf if max_time is None else time.monotonic() + max_time
        self._interval = interval
        self._cause: str | None = None  # Once there is one, it stays.
        self._save_seconds = 0.0
        self.begin()

    def begin(self) -> None:
        """Note that the first step starts."""
        self._step_started = self._last_save = time.monotonic()

    def decide(self, communicator: Communicator, growth: float = 1.0) -> Decision:
        """Decide for all ranks, if the next step will take `growth` times as long as the last."""
        now = time.monotonic()
        step, self._step_started = now - self._step_started, now
        reserve = growth * (_RESERVED_STEPS * step + _RESERVED_SAVES * self._save_seconds)
        usual = max(_USUAL_INTERVAL, self._save_seconds / _LARGEST_SHARE)
        is_due = now - self._last_save >= (usual if self._interval is None else self._interval)
        mine = Decision(is_due or signal.SIGCONT in _heard, self._reason_to_stop(reserve))
        _heard.discard(signal.SIGCONT)
        # A signal may reach one rank alone, and the clocks differ.
        decisions = communicator.allgather(mine)
        stop = next((each.stop for each in decisions if each.stop), None)
        return Decision(bool(stop) or any(each.saves for each in decisions), stop)

    def saved(self) -> None:
        """Note that the checkpoint which `decide` asked for has been dealt with."""
        now = time.monotonic()
        self._save_seconds = now - self._step_started
        self._step_started = self._last_save = now

    def is_over(self, communicator: Communicator) -> str | None:
        """Return, on all ranks, a reason not to begin another run."""
        return next(filter(None, communicator.allgather(self._reason_to_stop(0.0))), None)

    def _reason_to_stop(self, reserve: float) -> str | None:
        if stops := sorted(_heard - {signal.SIGCONT}):
            self._cause = stops[0].name
        elif time.monotonic() + reserve >= self._deadline:
            self._cause = "the time limit"
        return self._cause and f"stopped by {self._cause}"
