"""`hpcsim report`."""

from pathlib import Path
from typing import Annotated

import typer

from hpcsim.cli.options.results import NormalOption, ResultArgument, opened_result


def command(
    path: ResultArgument = Path("out"),
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="A folder, or an .html file. [default: RESULT/report.html]",
        ),
    ] = None,
    planes: Annotated[
        list[str] | None,
        typer.Option(
            "--plane", "--z", metavar="PLANE", help='Show one more plane, such as "25 mm".'
        ),
    ] = None,
    normal: NormalOption = None,
) -> None:
    """Write one HTML page with the verdict, the numbers and the pictures of a run.

    The page needs no network and no other file.
    """
    with opened_result(path) as result:
        from hpcsim.plots.report import report
        from hpcsim.results.planes import parse_plane

        texts: list[str | None] = [*planes] if planes else [None] * bool(normal)
        added = [parse_plane(result, text, normal) for text in texts]
        print(f"Report: {report(result, output, planes=added)}")
