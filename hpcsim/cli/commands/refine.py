"""`hpcsim refine`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hpcsim.cli.habits import NOT_CONVERGED, CaseArgument, ChangesOption, FolderOption
from hpcsim.cli.tables import print_table
from hpcsim.errors import InputError

if TYPE_CHECKING:
    from hpcsim.diagnostics.quantities import Quantity

_SHOWN = "current", "energy_mean", "{}_mean", "{}p_mean", "{}_rms", "{}p_rms", "emittance_n_{}"
_HEADINGS = ["", "unit", "value", "± error", "relative", "grid", "rays", "order", "best guess"]
_SLOWEST_ORDER = 0.5


def command(
    context: typer.Context,
    path: CaseArgument,
    folder: FolderOption = Path("refine"),
    changes: ChangesOption = None,
    ratio: Annotated[
        float, typer.Option(help="The factor between the spacings of the three grids.")
    ] = 1.5,
    rays: Annotated[float, typer.Option(help="How many times more rays the last run has.")] = 4,
) -> None:
    """Estimate the error of each result, from a coarser grid, a finer grid and more rays.

    It makes four runs in subfolders of DIR, and writes DIR/refine.json. In a time-dependent case
    the step changes with the grid. Start it with mpirun or srun to use several ranks.

    Exit status: 0 all converged, 2 bad input, 3 some run not converged, 1 anything else.
    """
    from hpcsim.cli.ranks import all_ranks, read_case
    from hpcsim.studies.refine import REFINEMENT, refine

    with all_ranks(context.obj) as communicator:
        for flag, value, least, most in ("--ratio", ratio, 1.1, 4), ("--rays", rays, 1.5, 100):
            if not least <= value <= most:
                raise InputError(flag, f"{value:g} is out of range", f"Use {least} to {most}.")
        case = read_case(path, changes, communicator)

        def announce(message: str) -> None:
            if communicator.rank == 0:
                print(message, flush=True)

        study = refine(case, folder, communicator, ratio=ratio, ray_factor=rays, announce=announce)
        if communicator.rank == 0:
            _show(study, case.grid.geometry)
            print(f"All estimates: {folder / REFINEMENT}")
    raise typer.Exit(0 if study["converged"] else NOT_CONVERGED)


def _show(study: dict[str, Any], geometry: str) -> None:
    rows, blank = [_HEADINGS], [""] * (len(_HEADINGS) - 1)
    for title, entries in _groups(study, geometry) if "planes" in study else ():
        shown = [_row(*entry) for entry in entries if entry[2] and any(entry[2]["runs"].values())]
        rows += [[title, *blank], *shown] if shown else []
    if len(rows) > 1:
        print_table(rows, labels=2)
        print("\nThe error is that of the value: the sum for grid, rays and iteration.")
    if any(row[-2] == "none" for row in rows):
        print("Where the order is none, the grids approach no limit yet: the error may be larger.")
    for warning in study["warnings"]:
        print(f"warning: {warning}")


def _groups(
    study: dict[str, Any], geometry: str
) -> Iterator[tuple[str, list[tuple[str, "Quantity", Any]]]]:
    from hpcsim.diagnostics.quantities import DEPTH, FIELD, pulse_quantities, quantities

    table = quantities(geometry)
    keys = [
        key
        for key in dict.fromkeys(each.format(a) for a in "xy" for each in _SHOWN)
        if key in table
    ]
    shapes = pulse_quantities(geometry)
    for plane, pulse in study.get("pulses", {}).items():
        yield f"pulse at {plane}", [(each.name, each, pulse[key]) for key, each in shapes.items()]
    for plane, beams in study["planes"].items():
        for beam, found in beams.items():
            yield f"{beam} at {plane}", [(table[key].name, table[key], found[key]) for key in keys]
    for key, quantity in ("currents", table["current"]), ("powers", table["power"]):
        ends = study["totals"][key]["electrodes"] | (
            {} if study["planes"] else study["totals"][key]["faces"]
        )
        yield f"{quantity.name} on", [(name, quantity, each) for name, each in ends.items()]
    yield FIELD.name, [(name, FIELD, each["field"]) for name, each in study["peak_fields"].items()]
    yield "meniscus", [("depth", DEPTH, (study["meniscus"] or {}).get("depth"))]


def _row(name: str, quantity: "Quantity", found: dict[str, Any]) -> list[str]:
    from hpcsim.diagnostics.quantities import digits

    value, error, order = found["value"], found["error"], found["order"]
    errors = [digits(quantity.factor * found[key], 2) for key in ("error", "grid", "rays")]
    is_visible = found["grid"] > max(found["rays"], found["iteration"], 1e-6 * abs(value))
    trend = (
        ""
        if order is None or not is_visible
        else "none"
        if order < _SLOWEST_ORDER
        else f"{order:.1f}"
    )
    share = f"{digits(100 * error / abs(value), 2)}%" if error < abs(value) else ""
    cells = quantity.text(value), errors[0], share, *errors[1:], trend, quantity.text(found["best"])
    return [f"  {name}", quantity.unit, *cells]
