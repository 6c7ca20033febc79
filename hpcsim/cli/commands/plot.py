"""`hpcsim plot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcsim.cli.viewing import BeamOption, NormalOption, PlaneOption, ResultArgument, viewing
from hpcsim.errors import InputError

if TYPE_CHECKING:
    from hpcsim.results.reader import Result

_FILM = "animation"


def command(
    path: ResultArgument = Path("out"),
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[PICTURE]...",
            help="trajectories, meniscus, phi, rho, rho_plasma, E, B, phase-space, profile, "
            "envelope, landings, convergence, pulse or animation. [default: all that the run has]",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="A folder, or for one picture a .png, .svg or .pdf file. [default: RESULT/plots]",
        ),
    ] = None,
    suffix: Annotated[
        str | None, typer.Option("--format", metavar="png|svg|pdf", help="[default: png]")
    ] = None,
    plane: PlaneOption = None,
    normal: NormalOption = None,
    beam: BeamOption = None,
    slices: Annotated[
        list[str] | None,
        typer.Option("--at", metavar="AXIS=LENGTH", help='Where to slice in 3d, as z="20 mm".'),
    ] = None,
    dpi: Annotated[int, typer.Option(min=20, max=1200, help="Dots per inch.")] = 150,
) -> None:
    """Draw pictures of a run, as PNG, SVG or PDF."""
    with viewing(path) as result:
        from hpcsim.plots.gallery import kind_of, kinds_of, plot
        from hpcsim.plots.style import save_figure
        from hpcsim.results.planes import parse_plane

        output = result.path.parent / "plots" if output is None else output
        is_file = output.suffix[1:].isalpha() and not output.is_dir()
        if names:
            kinds = [_FILM if name.lower() == _FILM else kind_of(name) for name in names]
        elif is_file:
            kinds = [_FILM if output.suffix.lower() == ".gif" else "trajectories"]
        else:
            kinds = kinds_of(result) + [_FILM] * ("time" in result.summary)
        files = _files(output, kinds, suffix, is_file=is_file)
        where, at = parse_plane(result, plane, normal), dict(map(_slice, slices or ()))
        for kind, file in zip(kinds, files, strict=True):
            if kind == _FILM:
                _write_animation(result, file)
            else:
                save_figure(plot(result, kind, plane=where, beam=beam, at=at), file, dpi=dpi)
            print(file)


def _write_animation(result: "Result", path: Path) -> None:
    from hpcsim.formats.saving import replacing
    from hpcsim.plots.animation import animation

    if path.suffix.lower() != ".gif":
        raise InputError("--output", f'"{path}" cannot take an animation', "End it in .gif.")
    content = animation(result)
    with replacing(path) as draft:
        draft.write_bytes(content)


def _files(output: Path, kinds: list[str], suffix: str | None, *, is_file: bool) -> list[Path]:
    from hpcsim.plots.style import FORMATS, format_of

    suffix = suffix and suffix.lower().lstrip(".")
    if suffix and suffix not in FORMATS:
        raise InputError("--format", f'"{suffix}" is no picture format', "Use png, svg or pdf.")
    if not is_file:
        return [output / f"{kind}.{'gif' if kind == _FILM else suffix or 'png'}" for kind in kinds]
    if len(kinds) > 1:
        raise InputError("--output", "one file cannot take several pictures", "Name a folder.")
    if kinds != [_FILM] and format_of(output) != (suffix or format_of(output)):
        raise InputError("--format", f'"{output}" is not a .{suffix} file', "Leave out --format.")
    return [output]


def _slice(text: str) -> tuple[str, float]:
    from hpcsim.case.options import read_option
    from hpcsim.case.units import LENGTH

    axis, equals, position = text.partition("=")
    if not equals:
        raise InputError("--at", f'"{text}" names no axis', 'Write it like --at z="20 mm".')
    return axis.strip().lower(), read_option(LENGTH, position, "--at")
