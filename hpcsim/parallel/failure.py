"""Failing together: no rank may be left waiting for one that has stopped."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from hpcsim.errors import HpcsimError
from hpcsim.parallel.startup import Communicator

Value = TypeVar("Value")


@contextmanager
def failing_together(communicator: Communicator) -> Iterator[None]:
    """End the whole job if an unforeseen exception escapes on any rank."""
    try:
        yield
    except HpcsimError:
        raise  # All ranks raise this error together.
    except BaseException:
        if communicator.size == 1:
            raise
        try:
            print(f"hpcsim failed on rank {communicator.rank}:", file=sys.stderr)
            traceback.print_exc()
            sys.stderr.flush()
        finally:
            communicator.Abort(1)


def on_first_rank(communicator: Communicator, action: Callable[[], Value]) -> Value:
    """Run `action` on rank 0, and return its value or raise its HpcsimError on every rank."""
    outcome: Value | HpcsimError | None = None
    if communicator.rank == 0:
        try:
            outcome = action()
        except HpcsimError as error:
            outcome = error
    shared: Value | HpcsimError = communicator.bcast(outcome)
    if isinstance(shared, HpcsimError):
        raise shared
    return shared


def on_every_rank(communicator: Communicator, action: Callable[[], Value]) -> Value:
    """Return each rank's own value of `action`, or raise the first HpcsimError on every rank."""
    failure = None
    try:
        value = action()
    except HpcsimError as error:
        failure = error
    for each in communicator.allgather(failure):
        if each is not None:
            raise each
    return value
