"""Tables on the terminal."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from hpcsim.cli.display.terminal import is_terminal

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

#: The columns of a beam: the key of the summary with {} for the axis, and its heading.
MOMENTS = {
    "{}_mean": "centre",
    "{}p_mean": "angle",
    "{}_rms": "rms size",
    "{}p_rms": "rms div.",
    "emittance_n_{}": "rms norm. emit.",
}

_WIDEST_TABLE = 500  # A terminal may wrap a long row, but Rich must not split a number.


def print_table(rows: Sequence[Sequence[str]], labels: int) -> None:
    """Print an empty line and a table. Row 0 holds the headings.

    The first `labels` columns hold text, and the others numbers.
    """
    headings, *body = map(list, rows)
    table = new_table(headings[:labels], headings[labels:])
    for row in body:
        table.add_row(*row)
    new_console().print("", table)


def new_console() -> "Console":
    """Return a console that prints text as it is."""
    from rich.console import Console

    return Console(
        force_terminal=is_terminal(),
        width=_WIDEST_TABLE,
        markup=False,
        emoji=False,
        highlight=False,
    )


def new_table(labels: list[str], figures: list[str]) -> "Table":
    """Return a table with columns of words, and then of numbers."""
    from rich import box
    from rich.table import Column, Table

    columns = [Column(figure, justify="right") for figure in figures]
    return Table(*labels, *columns, box=box.SIMPLE_HEAD, collapse_padding=True, show_edge=False)
