"""From a TOML file, or its tables, to any checked Table: a case, a beamline, a study."""

import copy
import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from hpcsim.case.messages import explain
from hpcsim.case.overrides import apply_override
from hpcsim.case.table import Table
from hpcsim.case.text import decode
from hpcsim.errors import InputError

#: The path of a TOML file, or its tables.
TableSource = str | os.PathLike[str] | Mapping[str, Any]

_Model = TypeVar("_Model", bound=Table)
_LARGEST_FILE = 64 * 2**20


def load_table(
    model: type[_Model],
    source: TableSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    manual: str = "docs/case-file.md",
    prepare: Callable[[dict[str, Any]], None] | None = None,
) -> _Model:
    """Read `source` into `model`, and raise InputError with the key, cause and fix of a mistake.

    `overrides` replaces values by dotted key. `prepare` may then change the tables in place.
    Messages refer to the page `manual`. A `File` is taken relative to the source file.
    """
    data = copy.deepcopy(dict(source)) if isinstance(source, Mapping) else read_toml(Path(source))
    for key, value in (overrides or {}).items():
        apply_override(data, key, copy.deepcopy(value))
    if prepare:
        prepare(data)
    folder = Path() if isinstance(source, Mapping) else Path(source).parent
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        raise explain(error, model, data, manual) from None


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables of a TOML file as an editor saved it, or raise InputError."""
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        cause = f"the file cannot be read ({error.strerror})"
        raise InputError(str(path), cause, "Check the path.") from None
    if len(content) > _LARGEST_FILE:
        raise InputError(str(path), "this is too large for a TOML file", "Check the path.")
    try:
        return tomllib.loads(decode(content))
    except UnicodeDecodeError:
        raise InputError(str(path), "this is not a text file", "Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        fix = 'Mend that line; a quantity needs straight quotes, as in spacing = "0.1 mm".'
        raise InputError(str(path), f"this is not valid TOML: {error}", fix) from None
