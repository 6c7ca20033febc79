"""What a run prints: a line per round, and then its results in laboratory units."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from hpcsim.case.schema import Case
from hpcsim.cli.tables import new_console, new_table, show_figure
from hpcsim.cli.terminal import is_terminal
from hpcsim.diagnostics.quantities import pulse_quantities
from hpcsim.results.folder import RESULT, SUMMARY
from hpcsim.results.record import Round
from hpcsim.results.summary import headline
from hpcsim.simulation.run import Observer

if TYPE_CHECKING:
    from rich.status import Status
    from rich.table import Table

# The heading, the key of the summary with {} for the axis, and the factor from SI.
_MOMENTS = (
    ("centre\nmm", "{}_mean", 1e3),
    ("angle\nmrad", "{}p_mean", 1e3),
    ("rms size\nmm", "{}_rms", 1e3),
    ("rms div.\nmrad", "{}p_rms", 1e3),
    ("rms norm. emit.\nmm mrad", "emittance_n_{}", 1e6),
)


class Display(Observer):
    """Prints plain lines; on a terminal, a live line below them shows the round under way."""

    def __init__(self, case: Case, ranks: int) -> None:
        self._case, self._ranks, self._started = case, ranks, time.perf_counter()
        self._current_unit = {"1d": "mA/m²", "2d": "mA/m"}.get(case.grid.geometry, "mA")
        self._is_live, self._has_title = is_terminal(), False
        self._status: Status | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._status:
            self._status.stop()

    def announce(self, message: str) -> None:
        """Print a line."""
        if self._status:
            self._status.console.out(message, highlight=False)
        else:
            print(message, flush=True)

    def round_done(self, latest: Round) -> None:
        """Print the residual, and the first beam at the last plane."""
        if not self._has_title:
            self._has_title = True
            ranks = f"{self._ranks} rank{'s' * (self._ranks > 1)}"
            self.announce(f"{self._case.title or 'hpcsim'} ({self._case.grid.geometry}, {ranks})")
        line = (
            f"round {latest.number:3}  grid {'x'.join(map(str, latest.shape)):>11}  "
            f"residual {latest.residual:7.1e}"
        )
        if self._case.planes:
            plane = max(self._case.planes, key=lambda plane: plane.z)
            beam = latest.planes[plane.name][self._case.beams[0].name]
            line += (
                f"  {show_figure(beam['current'], 1e3):>7} {self._current_unit}"
                f"  {show_figure(beam.get('x_rms'), 1e3):>7} mm"
                f"  {show_figure(beam.get('xp_rms'), 1e3):>7} mrad"
            )
        self.announce(f"{line}  {time.perf_counter() - self._started:6.1f} s")
        if self._is_live:
            self._show_activity(f"round {latest.number + 1}")

    def _show_activity(self, text: str) -> None:
        from rich.status import Status

        self._status = self._status or Status(text)
        self._status.update(text)
        self._status.start()

    def show_results(self, summary: dict[str, Any], folder: Path) -> None:
        """Print the beams at the planes, where their current ends, and the verdict."""
        console = new_console()
        if "time" in summary:
            since = show_figure(summary["time"]["average_from"], 1e9)
            console.out(f"\nThe beams and the currents are means from {since} ns on.")
        if summary["planes"]:
            console.print("", self._planes_table(summary))
        console.print("", self._currents_table(summary), "")
        if summary.get("pulses"):
            console.print(self._pulses_table(summary), "")
        for warning in summary["warnings"]:
            console.out(f"warning: {warning}", style="yellow")
        console.out(" ".join(headline(summary)), style="green" if summary["converged"] else "red")
        console.out(f"Results: {folder / RESULT}, {folder / SUMMARY}")
        if summary.get("stopped"):
            console.out("Run the same command with --resume to go on.")

    def _planes_table(self, summary: dict[str, Any]) -> "Table":
        figures = [f"current\n{self._current_unit}", *(heading for heading, _, _ in _MOMENTS)]
        table = new_table(["plane", "beam", "axis"], figures)
        for plane, beams in summary["planes"].items():
            for beam, moments in beams.items():
                for axis in "xy" if self._case.grid.geometry == "3d" else "x":
                    cells = [
                        show_figure(moments.get(key.format(axis)), unit)
                        for _, key, unit in _MOMENTS
                    ]
                    table.add_row(plane, beam, axis, show_figure(moments["current"], 1e3), *cells)
        return table

    def _pulses_table(self, summary: dict[str, Any]) -> "Table":
        figures = pulse_quantities(self._case.grid.geometry)
        table = new_table(["pulse at"], [f"{each.name}\n{each.unit}" for each in figures.values()])
        for plane, pulse in summary["pulses"].items():
            table.add_row(plane, *(each.text(pulse[key]) for key, each in figures.items()))
        return table

    def _currents_table(self, summary: dict[str, Any]) -> "Table":
        table = new_table(["beam", "where"], [f"current\n{self._current_unit}"])
        for beam, currents in summary["currents"].items():
            table.add_row(beam, "launched", show_figure(currents["launched"], 1e3))
            ends = [(f"ends on {name}", value) for name, value in currents["electrodes"].items()]
            ends += [(f"leaves by {name}", value) for name, value in currents["faces"].items()]
            for where, current in *ends, ("unfinished", currents["unfinished"]):
                if current:
                    table.add_row("", where, show_figure(current, 1e3))
        return table
