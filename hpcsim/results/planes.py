"""The planes that people ask for by name, by position or not at all."""

from hpcsim.case.grid import Z
from hpcsim.case.units import LENGTH, Dimension
from hpcsim.diagnostics.paths import TiltedPlane
from hpcsim.errors import InputError
from hpcsim.results.reader import Plane, Result, choose


def main_plane(result: Result) -> Plane:
    """Return the furthest declared plane that a beam reaches, or else the end of the grid."""
    reached = result.summary["planes"]

    def rank(name: str, z: float) -> tuple[bool, float]:
        return any(beam["transmission"] for beam in reached[name].values()), z

    if result.planes:
        return max(result.case.planes, key=lambda plane: rank(plane.name, plane.z)).name
    return result.case.nodes.upper[Z]


def parse_plane(result: Result, text: str | None, normal: str | None = None) -> Plane:
    """Understand --plane, as a name, a z or a point "1 mm, 0 mm, 25 mm", and --normal."""
    plane: Plane | list[float]
    if text is None:
        plane = main_plane(result)
    elif text in result.planes or not text.removeprefix("z=").lstrip("+-−. ")[:1].isdigit():
        plane = result.planes[choose("plane", text, result.planes)]
    else:
        parts = text.split(",") if text.count(",") == 2 else [text.removeprefix("z=")]
        lengths = [read_option(LENGTH, part, "--plane") for part in parts]
        plane = lengths if len(lengths) == 3 else lengths[0]
    if normal is None and not isinstance(plane, list):
        return plane
    try:
        nx, ny, nz = map(float, (normal or "0,0,1").replace(",", " ").split())
    except ValueError:
        fix = "Write it like --normal 0.5,0,1."
        raise InputError("--normal", f'"{normal}" is not three numbers', fix) from None
    x, y, z = plane if isinstance(plane, list) else (0.0, 0.0, z_of(result, plane))
    return TiltedPlane((x, y, z), (nx, ny, nz))


def read_option(dimension: Dimension, text: str, key: str) -> float:
    """Return in SI units a quantity that was typed for the option `key`."""
    try:
        return dimension.read(text)
    except ValueError as error:
        cause, _, fix = str(error).rpartition(". ")
        raise InputError(key, cause, fix) from None


def z_of(result: Result, plane: Plane) -> float:
    """Return where a plane lies along z (m)."""
    if isinstance(plane, str):
        return result.case.planes[choose("plane", plane, result.planes)].z
    return plane.point[Z] if isinstance(plane, TiltedPlane) else plane


def describe_plane(result: Result, plane: Plane) -> str:
    """Return words such as "exit (z = 37 mm)"."""
    if isinstance(plane, TiltedPlane):
        point = ", ".join(f"{1e3 * value:g}" for value in plane.point)
        return (
            f"the plane through ({point}) mm across ({', '.join(f'{n:g}' for n in plane.normal)})"
        )
    place = f"z = {1e3 * z_of(result, plane):g} mm"
    return f"{plane} ({place})" if isinstance(plane, str) else place


def geometry_at(result: Result, plane: Plane) -> str:
    """Return the geometry whose figures suit a plane: a tilted one sees a round beam as oval."""
    geometry = result.case.grid.geometry
    return "3d" if geometry == "rz" and not result.is_round(plane) else geometry
