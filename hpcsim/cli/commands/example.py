"""`hpcsim example`."""

from pathlib import Path
from typing import Annotated

import typer

from hpcsim.cli.messages import exiting_on_error
from hpcsim.errors import InputError


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The example to write, as triode_rz.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="PATH", help="A folder, or a file name. [default: here]"
        ),
    ] = None,
    overwrites: Annotated[
        bool, typer.Option("--force", help="Replace a file that differs from the example.")
    ] = False,
) -> None:
    """List the examples, or write one to start from.

    There are cases, beamlines, scans and SLURM scripts. An example brings the files that it needs,
    unless they are there already.
    """
    from hpcsim.installation.examples import copy_example, find_example

    with exiting_on_error():
        if name is not None:
            lines = copy_example(find_example(name), output or Path(), overwrites=overwrites)
        elif output or overwrites:
            raise InputError("NAME", "no example is named", "`hpcsim example` lists them.")
        else:
            lines = _listing()
    print("\n".join(lines))


def _listing() -> list[str]:
    from hpcsim.installation.examples import describe_example, examples

    known = examples()
    width = max(map(len, known))
    groups: dict[str, list[str]] = {}
    for name, path in known.items():
        used_by, title = describe_example(path)
        groups.setdefault(used_by, [f"For `{used_by}`:"]).append(f"  {name:{width}}  {title}")
    lines = [line for group in groups.values() for line in (*group, "")]
    return [*lines, "`hpcsim example NAME` writes one here."]
