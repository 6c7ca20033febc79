"""Load any Table (a case, a beamline, a study) from a TOML file or its tables, and check it."""

import copy
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from hpcsim.case.messages import explain
from hpcsim.case.overrides import apply_override
from hpcsim.case.table import Table
from hpcsim.case.toml_files import check_nesting, read_toml

#: The path of a TOML file, or its tables.
TableSource = str | os.PathLike[str] | Mapping[str, Any]

_Model = TypeVar("_Model", bound=Table)


def load_table(
    model: type[_Model],
    source: TableSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    manual: str = "docs/case-file.md",
    prepare: Callable[[dict[str, Any]], None] | None = None,
    warnings: list[str] | None = None,
) -> _Model:
    """Read `source` into `model`, and raise InputError with the key, cause and fix of a mistake.

    `overrides` replaces values by dotted key. `prepare` may then change the tables in place.
    Messages refer to the page `manual`. A `File` is taken relative to the source file.
    Warnings about the encoding of the file are added to `warnings`.
    """
    data = dict(source) if isinstance(source, Mapping) else read_toml(Path(source), warnings)
    if isinstance(source, Mapping):
        check_nesting(data, model.__name__.lower())
        data = copy.deepcopy(data)
    for key, value in (overrides or {}).items():
        check_nesting([value], key)
        apply_override(data, key, copy.deepcopy(value))
    if prepare:
        prepare(data)
    folder = Path() if isinstance(source, Mapping) else Path(source).parent
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        raise explain(error, model, data, manual) from None
