"""A case that differs from another in a few values."""

import json
from collections.abc import Mapping
from typing import Any

from hpcsim.case.loading import load_case
from hpcsim.case.schema import Case


def change_case(case: Case, changes: Mapping[str, Any]) -> Case:
    """Return a checked copy of a case with other values, by dotted key as for `load_case`."""
    return load_case(json.loads(case.resolved()), changes)
