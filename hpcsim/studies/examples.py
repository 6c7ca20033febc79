"""The case and beamline files that ship with the package."""

from pathlib import Path

_FOLDER = Path(__file__).parents[1] / "examples"


def examples() -> dict[str, Path]:
    """Return the files by name."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}
