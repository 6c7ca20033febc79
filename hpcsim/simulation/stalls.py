"""Recognise an iteration that is getting nowhere."""

from collections.abc import Sequence

import numpy as np

from hpcsim.case.schema import Case
from hpcsim.results.record import Round

_STUCK_ROUNDS, _STUCK_FALL, _STUCK_RESIDUAL = 8, 0.8, 1e-2
_RIPPLING_ROUNDS = 40
_WATCHED_ROUNDS, _LEAST_SWING = 30, 0.2


def is_stuck(rounds: Sequence[Round], *, has_ripples: bool) -> bool:
    """Return whether the residual is large and has stopped falling.

    Where a plasma `has_ripples`, even a small residual can keep the beam moving for ever.
    """
    if has_ripples and len(rounds) >= _RIPPLING_ROUNDS:
        return True
    residuals = [each.residual for each in rounds]
    if len(residuals) < 2 * _STUCK_ROUNDS:
        return False
    earlier, recent = min(residuals[:-_STUCK_ROUNDS]), min(residuals[-_STUCK_ROUNDS:])
    return recent > max(_STUCK_FALL * earlier, _STUCK_RESIDUAL)


def virtual_cathode(case: Case, rounds: Sequence[Round]) -> str | None:
    """Return a reason to give up if a beam keeps turning back and setting out again."""
    if len(rounds) < 2 * _WATCHED_ROUNDS:
        return None
    earlier, recent = rounds[:-_WATCHED_ROUNDS], rounds[-_WATCHED_ROUNDS:]
    if min(each.residual for each in recent) < min(each.residual for each in earlier) / 2:
        return None
    shares = np.array([each.turned_back for each in recent])
    swings = np.ptp(shares, axis=0)
    beam = int(swings.argmax())
    if swings[beam] < _LEAST_SWING:
        return None
    return (
        f"from round to round, {shares[:, beam].min():.0%} to {shares[:, beam].max():.0%} of "
        f'"{case.beams[beam].name}" turns back: its own space charge forms a virtual cathode, '
        "and there is no steady state; lower the current or raise the energy"
    )
