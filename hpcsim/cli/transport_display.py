"""What `hpcsim transport` prints, in laboratory units."""

from collections.abc import Sequence
from typing import Any

from hpcsim.constants import ELEMENTARY_CHARGE

# The key of the summary with {} for the axis, the heading, the unit, and the factor from SI.
_MOMENTS = (
    ("{}_mean", "centre", "mm", 1e3),
    ("{}p_mean", "angle", "mrad", 1e3),
    ("{}_rms", "rms size", "mm", 1e3),
    ("{}p_rms", "rms div.", "mrad", 1e3),
    ("emittance_n_{}", "rms norm. emit.", "mm mrad", 1e6),
    ("alpha_{}", "alpha", "", 1.0),
    ("beta_{}", "beta", "mm/mrad", 1.0),
)
_UNITS = {each[0].format(axis): each[2:] for each in _MOMENTS for axis in "xy"}


def show_transport(summary: dict[str, Any]) -> None:
    """Print the beams at the exit, their losses, the match and the verdict."""
    facts = f"{summary['length']:.4g} m, {summary['slices']} slices, order {summary['order']}"
    print(f"{summary['title'] or 'hpcsim'} ({facts})")
    _show_exit(summary["planes"]["exit"])
    losses = [
        [beam, element, _figure(current, 1e3)]
        for beam, currents in summary["currents"].items()
        for element, current in currents["elements"].items()
        if current
    ]
    if losses:
        _show([["beam", "lost in", "mA"], *losses], 2)
    if summary["match"]:
        _show_match(summary["match"])
    print()
    if summary["order"] == 1:
        print("These are first-order results; --order 3 adds the aberrations.")
    for warning in summary["warnings"]:
        print(f"warning: {warning}")
    is_missed = summary["match"] and not summary["match"]["reached"]
    failure = "NOT MATCHED" if is_missed else "NOT CONVERGED"
    success = "Matched" if summary["match"] else "Done"
    print(f"{success if summary['converged'] else failure}: {summary['verdict']}.")


def _show_exit(beams: dict[str, dict[str, Any]]) -> None:
    rows = [
        ["at the exit", "", "current", "passed", "energy", *(each[1] for each in _MOMENTS)],
        ["", "", "mA", "%", "keV", *(each[2] for each in _MOMENTS)],
    ]
    for name, moments in beams.items():
        factors = {"current": 1e3, "transmission": 100, "energy": 1e-3 / ELEMENTARY_CHARGE}
        totals = [_figure(moments[key], factor) for key, factor in factors.items()]
        for axis in "xy" if moments["transmission"] else "x":
            cells = [_figure(moments[key.format(axis)], factor) for key, _, _, factor in _MOMENTS]
            rows.append(
                [name, axis, *totals, *cells] if axis == "x" else ["", axis, "", "", "", *cells]
            )
    _show(rows, 2)


def _show_match(match: dict[str, Any]) -> None:
    settings = [["varied", "value", ""]]
    for each in match["settings"]:
        unit = str(each["text"]).partition(" ")[2]
        note = f"at its {each['at_bound']} bound" if each["at_bound"] else ""
        settings.append([each["key"], f"{each['value']:.6g} {unit}".strip(), note])
    _show(settings, 3)
    targets = [["target", "beam", "plane", "wanted", "reached", "", ""]]
    for each in match["targets"]:
        unit, factor = _UNITS[each["key"]]
        values = (_figure(each[key], factor) for key in ("wanted", "reached"))
        note = "" if each["met"] else "MISSED"
        targets.append([each["key"], each["beam"], each["plane"], *values, unit, note])
    _show(targets, 3)


def _show(rows: Sequence[Sequence[Any]], labels: int) -> None:
    """Print columns; the first few hold labels and the others figures."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in rows:
        cells = (
            cell.ljust(width) if number < labels else cell.rjust(width)
            for number, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        print("  ".join(cells).rstrip())


def _figure(value: float | None, factor: float) -> str:
    return "-" if value is None else f"{round(value * factor, 7) + 0.0:.5g}"
