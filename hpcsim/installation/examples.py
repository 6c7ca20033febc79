"""The cases, beamlines, scans and SLURM scripts that ship with the package."""

import re
import tomllib
from pathlib import Path

from hpcsim.case.messages import suggest
from hpcsim.cluster.slurm import TEMPLATES
from hpcsim.errors import InputError
from hpcsim.results.folder import prepare_folder, write_text

_FOLDER = Path(__file__).parents[1] / "examples"
# Folders of the repository, in paths and in comments. Copies omit them, as they share one folder.
_CHECKOUT_FOLDER = re.compile(r'(?<=")\.\./|(?<= )(configs/(scans/)?|slurm/)')
# A file that the example reads, or a case that must be run before the example.
_NEEDED_FILE = re.compile(r'(?:\b(?:case|file) = "|hpcsim run )([\w.-]+)')


def examples() -> dict[str, Path]:
    """Return the example files by name."""
    tables = [*sorted(_FOLDER.glob("*.toml")), *sorted(_FOLDER.glob("scans/*.toml"))]
    scripts = sorted(TEMPLATES.glob("*.sbatch"))
    return {path.stem: path for path in tables} | {path.name: path for path in scripts}


def describe_example(path: Path) -> tuple[str, str]:
    """Return the command that runs an example, and a one-line description."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".sbatch":
        return "sbatch", text.splitlines()[1].removeprefix("# ").partition(".")[0]
    tables = tomllib.loads(text)
    verb = "scan" if "case" in tables else "run" if "grid" in tables else "transport"
    return f"hpcsim {verb}", tables["title"]


def find_example(name: str) -> Path:
    """Return the file of an example. The suffix of `name` is optional."""
    known = examples()
    for path in known.values():
        if name in (path.stem, path.name):
            return path
    matches = [each for each in known if name.lower() in each]
    if len(matches) > 1:
        fix = f"Choose from: {', '.join(matches)}."
    else:
        fix = suggest(name, matches or known)
    raise InputError(name, "there is no such example", fix)


def copy_example(source: Path, output: Path, *, overwrites: bool = False) -> list[str]:
    """Copy an example to a file or into a folder. Return one message for each file.

    The files that the example needs are copied next to it. They never replace an existing file,
    because the user may have edited that file.
    """
    is_file = output.suffix == source.suffix and not output.is_dir()
    target = output if is_file else output / source.name
    prepare_folder(target.parent)
    text = _standalone_text(source)
    names = dict.fromkeys(_NEEDED_FILE.findall(text))
    needed_files = [_FOLDER / name for name in names if (_FOLDER / name).is_file()]
    if target.name in names:
        cause = f'the example itself needs a file "{target.name}"'
        raise InputError("--output", cause, "Choose another name.")
    if target.exists() and not overwrites and not _has_text(target, text):
        fix = "Choose another place with -o, or replace it with --force."
        raise InputError(str(target), "this exists, and differs from the example", fix)

    lines = [_write_copy(target, text, overwrites=True)]
    for path in needed_files:
        lines.append(
            _write_copy(target.with_name(path.name), _standalone_text(path), overwrites=False)
        )
    return lines


def _standalone_text(path: Path) -> str:
    return _CHECKOUT_FOLDER.sub("", path.read_text(encoding="utf-8"))


def _has_text(path: Path, text: str) -> bool:
    try:
        return path.read_bytes() == text.encode()
    except OSError as error:
        cause = f"this exists, and cannot be read ({error.strerror})"
        raise InputError(str(path), cause, "Choose another place with -o.") from None


def _write_copy(path: Path, text: str, *, overwrites: bool) -> str:
    if path.exists():
        if _has_text(path, text):
            return f"Kept {path}, which is the same as the example"
        if not overwrites:
            return f"Kept {path}, which differs from the example"
    write_text(path, text)
    return f"Wrote {path}"
