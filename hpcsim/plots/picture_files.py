"""What `hpcsim plot` does with its options: which pictures go into which files."""

from collections.abc import Sequence
from pathlib import Path

from hpcsim.case.options import read_option
from hpcsim.case.units import LENGTH
from hpcsim.errors import InputError
from hpcsim.formats.saving import replacing
from hpcsim.plots.animation import animation
from hpcsim.plots.files import FORMATS, format_of, names_a_file
from hpcsim.plots.gallery import kind_of, kinds_of
from hpcsim.results.reader import Result

FILM = "animation"


def choose_pictures(
    result: Result, names: Sequence[str], output: Path, suffix: str | None
) -> dict[str, Path]:
    """Return the file of each kind of picture. Without `names`, a folder gets all there are."""
    suffix = suffix and suffix.lower().lstrip(".")
    if suffix and suffix not in FORMATS:
        raise InputError("--format", f'"{suffix}" is no picture format', "Use png, svg or pdf.")
    kinds = [FILM if name.lower() == FILM else kind_of(name) for name in names]
    if not names_a_file(output):
        kinds = kinds or kinds_of(result) + [FILM] * ("time" in result.summary)
        return {
            kind: output / f"{kind}.{'gif' if kind == FILM else suffix or 'png'}" for kind in kinds
        }

    if len(kinds) > 1:
        raise InputError("--output", "one file cannot take several pictures", "Name a folder.")
    is_gif = output.suffix.lower() == ".gif"
    (kind,) = kinds or [FILM if is_gif else "trajectories"]
    if kind == FILM and not is_gif:
        raise InputError("--output", f'"{output}" cannot take an animation', "End it in .gif.")
    if kind != FILM and suffix not in (format_of(output), None):
        raise InputError("--format", f'"{output}" is not a .{suffix} file', "Leave out --format.")
    return {kind: output}


def save_animation(result: Result, path: Path) -> None:
    """Write the GIF of a time-dependent run."""
    content = animation(result)
    with replacing(path) as draft:
        draft.write_bytes(content)


def read_slice(text: str) -> tuple[str, float]:
    """Return the axis and the position (m) of one --at."""
    axis, equals, position = text.partition("=")
    if not equals:
        raise InputError("--at", f'"{text}" names no axis', 'Write it like --at z="20 mm".')
    return axis.strip().lower(), read_option(LENGTH, position, "--at")
