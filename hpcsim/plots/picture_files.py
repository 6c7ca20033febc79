"""The work of `hpcsim plot`: choose the pictures and their files."""

from collections.abc import Sequence
from pathlib import Path

from hpcsim.case.options import read_option
from hpcsim.case.units import LENGTH
from hpcsim.errors import InputError
from hpcsim.formats.saving import replacing
from hpcsim.plots.animation import animation
from hpcsim.plots.files import FORMATS, format_of, names_a_file
from hpcsim.plots.gallery import available_pictures, parse_kind
from hpcsim.results.reader import Result

ANIMATION = "animation"


def choose_pictures(
    result: Result, names: Sequence[str], output: Path, suffix: str | None
) -> dict[str, Path]:
    """Return the file of each kind of picture. Without `names`, a folder gets every kind."""
    suffix = suffix and suffix.lower().lstrip(".")
    if suffix and suffix not in FORMATS:
        raise InputError("--format", f'"{suffix}" is no picture format', "Use png, svg or pdf.")
    kinds = [ANIMATION if name.lower() == ANIMATION else parse_kind(name) for name in names]
    if not names_a_file(output):
        kinds = kinds or available_pictures(result) + [ANIMATION] * ("time" in result.summary)
        return {
            kind: output / f"{kind}.{'gif' if kind == ANIMATION else suffix or 'png'}"
            for kind in kinds
        }

    if len(kinds) > 1:
        raise InputError("--output", "one file cannot take several pictures", "Name a folder.")
    is_gif = output.suffix.lower() == ".gif"
    (kind,) = kinds or [ANIMATION if is_gif else "trajectories"]
    if kind == ANIMATION and not is_gif:
        raise InputError("--output", f'"{output}" cannot take an animation', "End it in .gif.")
    if kind != ANIMATION and suffix not in (format_of(output), None):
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
