"""The openPMD iterations of a result. A steady run has one, and a time-dependent run many."""

from typing import Any


def iterations(file: Any) -> list[Any]:
    """Return the groups of an open result in the order of time. The last is the result proper."""
    return [file["data"][name] for name in sorted(file["data"], key=int)]


def plane_species(file: Any) -> dict[tuple[str, str], Any]:
    """Return the groups of the rays at the planes, by plane and beam."""
    return {
        (group.attrs["plane"].decode(), group.attrs["beam"].decode()): group
        for group in iterations(file)[-1].get("particles", {}).values()
        if "plane" in group.attrs
    }
