"""The cases, beamlines, scans and SLURM scripts that ship with the package."""

import re
import tomllib
from pathlib import Path

from hpcsim.case.messages import suggest
from hpcsim.cluster.slurm import TEMPLATES
from hpcsim.errors import InputError
from hpcsim.results.folder import prepare_folder, write_text

_FOLDER = Path(__file__).parents[1] / "examples"
# The folders of a checkout, in a path or in a comment's command. Copies lie side by side instead.
_CHECKOUT_FOLDER = re.compile(r'(?<=")\.\./|(?<= )(configs/(scans/)?|slurm/)')
# A file that is read, or a case that has to be run first.
_NEEDED_FILE = re.compile(r'(?:\b(?:case|file) = "|hpcsim run )([\w.-]+)')


def examples() -> dict[str, Path]:
    """Return the files by name."""
    tables = [*sorted(_FOLDER.glob("*.toml")), *sorted(_FOLDER.glob("scans/*.toml"))]
    scripts = sorted(TEMPLATES.glob("*.sbatch"))
    return {path.stem: path for path in tables} | {path.name: path for path in scripts}


def describe_example(path: Path) -> tuple[str, str]:
    """Return the command that takes an example, and a line on what it is."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".sbatch":
        return "sbatch", text.splitlines()[1].removeprefix("# ").partition(".")[0]
    tables = tomllib.loads(text)
    verb = "scan" if "case" in tables else "run" if "grid" in tables else "transport"
    return f"hpcsim {verb}", tables["title"]


def find_example(name: str) -> Path:
    """Return the file of an example, whose name may come with its suffix or without."""
    known = examples()
    for path in known.values():
        if name in (path.stem, path.name):
            return path
    within = [each for each in known if name.lower() in each]
    fix = (
        f"Choose from: {', '.join(within)}." if len(within) > 1 else suggest(name, within or known)
    )
    raise InputError(name, "there is no such example", fix)


def copy_example(source: Path, output: Path, *, overwrites: bool = False) -> list[str]:
    """Copy an example to a file or a folder, and what it needs beside it. Return what was done.

    A companion that is there already stays, since it may be the case that the user works on.
    """
    is_file = output.suffix == source.suffix and not output.is_dir()
    target = output if is_file else output / source.name
    prepare_folder(target.parent)
    text = _standing_alone(source)
    names = dict.fromkeys(_NEEDED_FILE.findall(text))
    companions = [_FOLDER / name for name in names if (_FOLDER / name).is_file()]
    if target.name in names:
        cause = f'the example itself needs a file "{target.name}"'
        raise InputError("--output", cause, "Choose another name.")
    if target.exists() and not overwrites and not _holds(target, text):
        fix = "Choose another place with -o, or replace it with --force."
        raise InputError(str(target), "this exists, and differs from the example", fix)

    lines = [_place(target, text, overwrites=True)]
    for path in companions:
        lines.append(_place(target.with_name(path.name), _standing_alone(path), overwrites=False))
    return lines


def _standing_alone(path: Path) -> str:
    return _CHECKOUT_FOLDER.sub("", path.read_text(encoding="utf-8"))


def _holds(path: Path, text: str) -> bool:
    try:
        return path.read_bytes() == text.encode()
    except OSError as error:
        cause = f"this exists, and cannot be read ({error.strerror})"
        raise InputError(str(path), cause, "Choose another place with -o.") from None


def _place(path: Path, text: str, *, overwrites: bool) -> str:
    if path.exists():
        if _holds(path, text):
            return f"Kept {path}, which is the same as the example"
        if not overwrites:
            return f"Kept {path}, which differs from the example"
    write_text(path, text)
    return f"Wrote {path}"
