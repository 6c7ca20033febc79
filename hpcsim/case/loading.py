"""From a case file, or its tables, to a checked Case."""

import copy
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hpcsim.case.checks import check_case
from hpcsim.case.messages import explain
from hpcsim.case.overrides import apply_override
from hpcsim.case.schema import Case
from hpcsim.case.spectrum import expand_spectra
from hpcsim.case.text import decode
from hpcsim.errors import InputError

_LARGEST_FILE = 64 * 2**20


def load_case(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Case:
    """Read a case from a TOML file or from its tables, and raise InputError if it has a mistake.

    `overrides` replaces values by dotted key, as in {"beam.protons.energy": "8 eV"}.
    """
    data = copy.deepcopy(dict(source)) if isinstance(source, Mapping) else _read(Path(source))
    for key, value in (overrides or {}).items():
        apply_override(data, key, copy.deepcopy(value))
    expand_spectra(data)
    folder = Path() if isinstance(source, Mapping) else Path(source).parent
    try:
        case = Case.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        raise explain(error, Case, data) from None
    check_case(case)
    return case


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        cause = f"the case file cannot be read ({error.strerror})"
        raise InputError(str(path), cause, "Check the path.") from None
    if len(content) > _LARGEST_FILE:
        raise InputError(str(path), "this is too large for a case file", "Check the path.")
    try:
        return tomllib.loads(decode(content))
    except UnicodeDecodeError:
        raise InputError(str(path), "this is not a text file", "Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        fix = 'Mend that line; a quantity needs straight quotes, as in spacing = "0.1 mm".'
        raise InputError(str(path), f"this is not valid TOML: {error}", fix) from None
