"""The output folder. Whatever goes wrong in a run, an earlier result there stays whole."""

import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpcsim.errors import HpcsimError, InputError
from hpcsim.formats.result_file import RESULT
from hpcsim.formats.saving import drafting, flush_to_disk
from hpcsim.parallel.failure import on_first_rank
from hpcsim.parallel.startup import Communicator

SUMMARY, CHECKPOINT = "summary.json", "checkpoint.h5"


def prepare_folder(folder: Path) -> None:
    """Create the folder, and find out before the run whether it can take the results."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = f'the folder "{folder}" cannot be written ({error.strerror})'
        raise InputError("--output", cause, "Choose another folder.") from None
    for name in RESULT, SUMMARY, CHECKPOINT:
        if (folder / name).is_dir():
            raise InputError("--output", f'"{folder / name}" is a folder', "Move it away.")


@contextmanager
def publishing(folder: Path, summary: dict[str, Any], communicator: Communicator) -> Iterator[Path]:
    """Yield a temporary path for result.h5; then put it and the summary in place by renaming."""
    suffix = f"{communicator.bcast(os.getpid())}.partial"
    drafts = {name: folder / f"{name}.{suffix}" for name in (RESULT, SUMMARY)}
    try:
        yield drafts[RESULT]
        on_first_rank(communicator, lambda: _publish(folder, drafts, summary))
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


@contextmanager
def reporting_write_errors(path: Path) -> Iterator[None]:
    """Turn a full disk, or the like, into an HpcsimError."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        name = re.sub(r"\.\d+\.partial$", "", str(path))
        raise HpcsimError(f'"{name}" cannot be written ({reason})') from None


def write_text(path: Path, text: str) -> None:
    """Replace a small file in one step, or raise HpcsimError."""
    with reporting_write_errors(path), drafting(path) as draft:
        # A path may hold bytes that are not UTF-8, and a script must name it as it is.
        draft.write_text(text, encoding="utf-8", errors="surrogateescape")


def _publish(folder: Path, drafts: dict[str, Path], summary: dict[str, Any]) -> None:
    with reporting_write_errors(folder / SUMMARY):
        drafts[SUMMARY].write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")
        for draft in drafts.values():
            flush_to_disk(draft)
    if not summary["converged"] and _holds_converged_result(folder):
        for name in drafts:
            with suppress(FileNotFoundError):
                (folder / name).replace(folder / f"previous-{name}")
    for name, draft in drafts.items():
        draft.replace(folder / name)


def _holds_converged_result(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / SUMMARY).read_text())["converged"])
    except (OSError, ValueError, LookupError, TypeError):
        return (folder / RESULT).exists()  # In doubt, keep it.
