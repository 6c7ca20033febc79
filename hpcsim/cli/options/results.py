"""The shared options of the commands that read a result, and how they open it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcsim.cli.messages import exiting_on_error, warn

if TYPE_CHECKING:
    from hpcsim.results.reader import Result

ResultArgument = Annotated[
    Path, typer.Argument(metavar="RESULT", help="The folder of a run, or its result.h5.")
]
PlaneOption = Annotated[
    str | None,
    typer.Option(
        "--plane",
        "--z",
        metavar="PLANE",
        help='The name of a plane, any z such as "25 mm", or a point "1 mm, 0 mm, 25 mm". '
        "[default: the last plane]",
    ),
]
NormalOption = Annotated[
    str | None, typer.Option(metavar="X,Y,Z", help="Tilt the plane to face this way, as 0.5,0,1.")
]
BeamOption = Annotated[str | None, typer.Option(metavar="NAME", help="Only this beam.")]


@contextmanager
def opened_result(path: Path) -> Iterator["Result"]:
    """Open a result for a command. Print errors and warnings without a traceback."""
    from hpcsim.results.reader import open_result
    from hpcsim.results.summary import headline

    with exiting_on_error(), warnings.catch_warnings(), open_result(path) as result:
        warnings.showwarning = lambda message, *_, **__: warn(message)
        if not result.converged:
            warn(f"this run has {headline(result.summary)[0]}: {result.summary['verdict']}")
        yield result
