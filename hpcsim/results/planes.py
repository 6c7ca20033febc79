"""Select a plane of a result by name, by position or by default, and describe it."""

from hpcsim.case.grid import Z
from hpcsim.case.options import read_option
from hpcsim.case.units import LENGTH
from hpcsim.diagnostics.paths import TiltedPlane
from hpcsim.errors import InputError
from hpcsim.results.reader import Plane, Result
from hpcsim.results.stored import choose


def main_plane(result: Result) -> Plane:
    """Return the furthest declared plane that a beam reaches.

    If the case declares no planes, return the end of the grid. If no power arrives there, return
    the z at which the beam first hits the electrode or face that receives the most power.
    """
    reached = result.summary["planes"]

    def rank(name: str, z: float) -> tuple[bool, float]:
        return any(beam["transmission"] for beam in reached[name].values()), z

    if result.planes:
        return max(result.case.planes, key=lambda plane: rank(plane.name, plane.z)).name
    grid, powers = result.case.nodes, result.summary.get("totals", {}).get("powers")
    ends = powers["faces"] | powers["electrodes"] if powers else {}
    if not any(ends.values()) or ends["z_max"]:
        return grid.upper[Z]
    if (hottest := max(ends, key=ends.__getitem__)) == "z_min":
        return grid.lower[Z]
    first = result.landings(hottest).positions[:, Z].min() - 1e-3 * grid.cell_size
    return max(float(first), grid.lower[Z])


def parse_plane(result: Result, text: str | None, normal: str | None = None) -> Plane:
    """Parse --plane (a name, a z, or a point such as "1 mm, 0 mm, 25 mm") and --normal."""
    plane: Plane | list[float]
    if text is None:
        plane = main_plane(result)
    elif text.count(",") == 2 and text not in result.planes:
        plane = [read_option(LENGTH, part, "--plane") for part in text.split(",")]
    else:
        plane = result.resolved(text)
    if normal is None and not isinstance(plane, list):
        return plane
    try:
        nx, ny, nz = map(float, (normal or "0,0,1").replace(",", " ").split())
    except ValueError:
        fix = "Write it like --normal 0.5,0,1."
        raise InputError("--normal", f'"{normal}" is not three numbers', fix) from None
    x, y, z = plane if isinstance(plane, list) else (0.0, 0.0, z_of(result, plane))
    return TiltedPlane((x, y, z), (nx, ny, nz))


def z_of(result: Result, plane: Plane) -> float:
    """Return where a plane lies along z (m)."""
    if isinstance(plane, str):
        plane = result.resolved(plane)
    if isinstance(plane, str):
        return result.case.planes[choose("plane", plane, result.planes)].z
    return plane.point[Z] if isinstance(plane, TiltedPlane) else plane


def describe_plane(result: Result, plane: Plane) -> str:
    """Return a label such as "exit (z = 37 mm)"."""
    if isinstance(plane, TiltedPlane):
        point = ", ".join(f"{1e3 * value:g}" for value in plane.point)
        normal = ", ".join(f"{value:g}" for value in plane.normal)
        return f"the plane through ({point}) mm across ({normal})"
    plane = result.resolved(plane)
    place = f"z = {1e3 * z_of(result, plane):.5g} mm"
    return f"{plane} ({place})" if isinstance(plane, str) else place


def describe_span(result: Result) -> str:
    """Return the averaging interval as a suffix for a plane's label, or "" for a steady run."""
    if not (time := result.summary.get("time")):
        return ""
    return f", means from {1e9 * time['average_from']:.4g} to {1e9 * time['reached']:.4g} ns"


def geometry_at(result: Result, plane: Plane) -> str:
    """Return the geometry for a plane's diagnostics. A tilted cut of a round beam is "3d"."""
    geometry = result.case.grid.geometry
    return "3d" if geometry == "rz" and not result.is_round(plane) else geometry
