"""Load a Case from a file or from its tables, and check it."""

import json
from collections.abc import Mapping
from typing import Any

from hpcsim.case.checks import check_case
from hpcsim.case.reading import TableSource, load_table
from hpcsim.case.schema import Case
from hpcsim.case.spectrum import expand_spectra
from hpcsim.case.unused_keys import unused_key_warnings


def load_case(source: TableSource, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read a case from a TOML file or from its tables, and raise InputError if it has a mistake.

    `overrides` replaces values by dotted key, as in {"beam.protons.energy": "8 eV"}.
    """
    warnings: list[str] = []
    case = load_table(Case, source, overrides, prepare=expand_spectra, warnings=warnings)
    check_case(case)
    case.warnings.extend([*warnings, *unused_key_warnings(case)])
    return case


def change_case(case: Case, changes: Mapping[str, Any]) -> Case:
    """Return a checked copy of a case with other values, by dotted key as for `load_case`."""
    return load_case(json.loads(case.resolved()), changes)
