"""Fill in the SLURM script templates, and submit the scripts with sbatch."""

import re
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from hpcsim.errors import HpcsimError, InputError

TEMPLATES = Path(__file__).with_name("templates")

_DIRECTIVE = re.compile(r"#SBATCH (--[\w-]+)")
_SETTING = re.compile(r"([A-Z_]+)=")


def fill_script(
    name: str, directives: Mapping[str, str | None], settings: Mapping[str, str | Sequence[str]]
) -> str:
    """Return a script with these values for sbatch's options and for the script's own settings.

    Directives that the template lacks are added. A value of None gives a flag without a value.
    """
    lines = (TEMPLATES / f"{name}.sbatch").read_text(encoding="utf-8").splitlines()
    unused = {flag: _directive(flag, value) for flag, value in directives.items()}
    last = max(number for number, line in enumerate(lines) if _DIRECTIVE.match(line))
    for number, line in enumerate(lines):
        if directive := _DIRECTIVE.match(line):
            lines[number] = unused.pop(directive[1], line)
        elif (setting := _SETTING.match(line)) and setting[1] in settings:
            value = settings[setting[1]]
            quoted = shlex.quote(value) if isinstance(value, str) else f"({shlex.join(value)})"
            lines[number] = f"{setting[1]}={quoted}"
    lines[last + 1 : last + 1] = unused.values()
    return "\n".join(lines) + "\n"


def log_pattern(folder: Path, is_array: bool) -> str:
    """Return the value of sbatch's --output for a log in this folder."""
    place = str(folder.absolute())
    if "\\" in place:  # A backslash switches SLURM's patterns off, and escapes what follows.
        return place.replace("\\", "\\\\") + "/slurm-job.out"
    return place.replace("%", "%%") + ("/slurm-%A_%a.out" if is_array else "/slurm-%j.out")


def submit_script(path: Path) -> str:
    """Submit a script, and return the number of its job."""
    try:
        process = subprocess.run(
            ["sbatch", "--parsable", str(path.absolute())], capture_output=True, text=True
        )
    except OSError as error:
        raise HpcsimError(
            f"sbatch cannot be run ({error.strerror}). Submit {path} on a login node."
        ) from None
    if process.returncode:
        raise HpcsimError(f"sbatch refused {path}: {process.stderr.strip()}")
    return process.stdout.strip().splitlines()[-1].partition(";")[0]


def _directive(flag: str, value: str | None) -> str:
    if not re.fullmatch(r"--[a-z][a-z-]*", flag):
        fix = "Give its long form, as in --sbatch=--qos=debug."
        raise InputError("--sbatch", f'"{flag}" is not an option of sbatch', fix)
    if value is None:
        return f"#SBATCH {flag}"
    if not value.isprintable():  # A line break would end the comment that holds a directive.
        cause = f"{value!r} has a line break or another control character"
        raise InputError(flag, cause, "Choose a plainer name.")
    # sbatch reads quotes as a shell does, but a backslash is an escape even inside quotes.
    return f"#SBATCH {flag}=" + shlex.quote(value.replace("\\", "\\\\"))
