"""`hpcsim export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcsim.cli.viewing import BeamOption, NormalOption, PlaneOption, ResultArgument, viewing, warn
from hpcsim.errors import InputError

if TYPE_CHECKING:
    from hpcsim.results.reader import Plane, Result

_VTK = "vtk", "vti", "vtp", "vtm"
_SUFFIXES = {
    "ibsimu": "txt",
    "ibsimu-rz": "txt",
    "tracewin": "dst",
    "travel": "dat",
    "openpmd": "h5",
}


def command(
    path: ResultArgument = Path("out"),
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="A folder, or a file whose suffix gives the format. [default: in RESULT]",
        ),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="NAME",
            help="vtk; or for a plane openpmd (.h5), csv, tracewin (.dst), travel (.dat), "
            "ibsimu (.txt) or ibsimu-rz. [default: by the suffix, or else vtk]",
        ),
    ] = None,
    plane: PlaneOption = None,
    normal: NormalOption = None,
    beam: BeamOption = None,
    count: Annotated[
        int | None, typer.Option(min=1, help="Draw so many particles of equal weight.")
    ] = None,
    frequency: Annotated[
        str | None, typer.Option(help='For the formats that have phases. [default: "100 MHz"]')
    ] = None,
) -> None:
    """Write a run for ParaView, or the beam at a plane for another code.

    VTK goes into a folder, where result.vtm opens everything. A file .vti or .vtk takes the fields
    alone, and .vtp the trajectories, or with --plane the rays there.
    """
    with viewing(path) as result:
        from hpcsim.results.planes import parse_plane

        where = parse_plane(result, plane, normal)
        is_file = output is not None and output.suffix[1:2].isalpha() and not output.is_dir()
        kind = (kind or (output.suffix[1:] if output and is_file else "vtk")).lower()
        if kind in _VTK:
            if count or frequency:
                raise InputError("--format", "VTK takes no count or frequency", "Choose another.")
            target = output or result.path.parent / "vtk"
            chosen = where if plane or normal or beam else None
            name = "plane.vtp" if chosen is not None else "result.vtm"
            _export_vtk(result, target if is_file else target / name, chosen, beam)
            return
        name = f"particles.{_SUFFIXES.get(kind, kind)}"
        target = output if output and is_file else (output or result.path.parent) / name
        _export_particles(result, target, kind, where, beam, count, frequency)


def _export_vtk(result: "Result", path: Path, plane: "Plane | None", beam: str | None) -> None:
    from hpcsim.results import export

    suffix, files = path.suffix.lower()[1:], [path]
    if suffix not in (_VTK if plane is None else ["vtp"]):
        fix = "End it in .vtm, .vti, .vtk or .vtp." if plane is None else "For a plane, use .vtp."
        raise InputError("--output", f'"{path}" is not the name of such a VTK file', fix)
    if plane is not None:
        export.write_plane(result, path, plane, beam)
    elif suffix == "vtm":
        files = export.write_vtk(result, path)
    else:
        (export.write_trajectories if suffix == "vtp" else export.write_fields)(result, path)
    print(*files, sep="\n")


def _export_particles(
    result: "Result",
    path: Path,
    kind: str,
    plane: "Plane",
    beam: str | None,
    count: int | None,
    frequency: str | None,
) -> None:
    from hpcsim.case.options import read_option
    from hpcsim.case.units import Dimension
    from hpcsim.diagnostics.quantities import PER
    from hpcsim.formats.particles import write_particles
    from hpcsim.formats.saving import refuse_inputs
    from hpcsim.results.export import particles_of
    from hpcsim.results.folder import SUMMARY
    from hpcsim.results.planes import describe_plane

    refuse_inputs(path, [result.path, result.path.with_name(SUMMARY)])
    hertz = (
        read_option(Dimension("frequency", "Hz", "MHz"), frequency, "--frequency")
        if frequency
        else None
    )
    particles = particles_of(result, plane, beam, as_rings=kind == "ibsimu-rz")
    written = write_particles(path, particles, kind, count=count, frequency=hertz)
    if per := PER[result.case.grid.geometry]:
        warn(
            f"the current in the file is in A{per}, as the geometry is {result.case.grid.geometry}"
        )
    print(f"{path}: {written:,} particles from {describe_plane(result, plane)}")
