"""`hpcsim check`."""

from pathlib import Path
from typing import Annotated

import typer

from hpcsim.cli.habits import CaseArgument, ChangesOption, exiting_on_error
from hpcsim.errors import InputError


def command(
    path: CaseArgument,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder for geometry.png, or a picture file."
        ),
    ] = Path("out"),
    changes: ChangesOption = None,
) -> None:
    """Look a case over without solving it: draw it, size it up, and flag likely mistakes.

    It prints each electrode's size, the peak magnetic field, the Debye length against the spacing,
    the Child-Langmuir estimate and the memory needed.

    Exit status: 0 if the case can be run, also with warnings, and 2 for bad input.
    """
    from hpcsim.case.loading import load_case
    from hpcsim.case.overrides import parse_override
    from hpcsim.case.toml_files import read_toml

    with exiting_on_error():
        if "element" in (tables := read_toml(path, [])) and "grid" not in tables:
            cause = "this is a beamline, not a case with a [grid]"
            raise InputError(str(path), cause, "Give it to `hpcsim transport`.")
        case = load_case(path, dict(map(parse_override, changes or ())))

        from hpcsim.cli.previews import show_preview
        from hpcsim.plots.device import device_figure
        from hpcsim.plots.style import FORMATS, save_figure
        from hpcsim.studies.preview import preview

        found = preview(case)
        show_preview(case, found)
        picture = output if output.suffix[1:].lower() in FORMATS else output / "geometry.png"
        save_figure(device_figure(case, found.sections), picture)
        print(f"Picture: {picture}")
