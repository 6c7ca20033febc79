"""The numbers of a summary by dotted key: finding them, and the units to show them in."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from hpcsim.case.messages import suggest
from hpcsim.constants import ELEMENTARY_CHARGE
from hpcsim.errors import InputError
from hpcsim.studies.study import flattened

_ABOUT_THE_RUN = "format_version", "ranks", "resumed_after", "grid.", "parallel.", "seconds."
_SECOND_CHOICE = re.compile(r"totals\.|pulses\..*\.beams\.")  # For a name that fits several keys.


class Unit(NamedTuple):
    """The SI unit of a figure, the one that people use, and how many of those make the first."""

    si: str
    usual: str
    factor: float


_UNITS = {
    r"^pulses\..*\.(fwhm|time|rise_time|fall_time)$": Unit("s", "ns", 1e9),
    r"^time\.(reached|step|average_from|step_limits\..*)$": Unit("s", "ns", 1e9),
    r"^pulses\..*\.(total_)?charge$|^time\.charge\.": Unit("C{}", "pC{}", 1e12),
    r"[xy]p_(mean|rms)$": Unit("rad", "mrad", 1e3),
    r"[xy]_(mean|rms)$|^meniscus\.|^peak_fields\..*\.[xyz]$": Unit("m", "mm", 1e3),
    r"\.emittance\w+$": Unit("m*rad", "mm mrad", 1e6),
    r"\.beta_[xy]$": Unit("m/rad", "m/rad", 1),
    r"\.energy_(mean|rms)$": Unit("J", "eV", 1 / ELEMENTARY_CHARGE),
    r"^peak_fields\..*\.field$": Unit("V/m", "kV/mm", 1e-6),
    r"^(totals\.)?currents\.|\.(peak_)?current$": Unit("A{}", "mA{}", 1e3),
    r"^(totals\.)?powers\.|\.power$": Unit("W{}", "W{}", 1),
}


def figures_of(summary: dict[str, Any]) -> dict[str, float | None]:
    """Return the numbers that describe the beams and the fields, in SI units."""
    return {
        key: value
        for key, value in flattened(summary)
        if isinstance(value, int | float | None)
        and not (isinstance(value, bool) or key.startswith(_ABOUT_THE_RUN))
    }


def find_figure(flag: str, name: str, keys: Iterable[str]) -> str:
    """Return the key that `name` is, or is the end of, or raise InputError."""
    keys = list(keys)
    found = [key for key in keys if key == name] or [k for k in keys if k.endswith(f".{name}")]
    found = [key for key in found if not _SECOND_CHOICE.match(key)] or found
    if len(found) > 1:
        raise InputError(flag, f'"{name}" fits several values', f"Choose from: {', '.join(found)}.")
    if not found:
        choices = keys if "." in name else [key.rpartition(".")[2] for key in keys]
        raise InputError(flag, f'the summary has no number "{name}"', suggest(name, choices))
    return found[0]


def unit_of(key: str, geometry: str) -> Unit:
    """Return the unit of a figure. It is empty for a pure number, or for an unusual figure."""
    per = {"1d": "/m^2", "2d": "/m"}.get(geometry, "")
    for pattern, unit in _UNITS.items():
        if re.search(pattern, key):
            return Unit(unit.si.format(per), unit.usual.format(per), unit.factor)
    return Unit("", "", 1)
