"""The pictures of a scan and of an optimisation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hpcsim.plots.style import FAINT, INK, add_legend, line_style, new_figure, plain

_MOST_NAMED_CURVES = 14


class PlottedValues(NamedTuple):
    """One value for each point, or None for a point without a value."""

    label: str
    values: Sequence[Any]


def plot_points(
    title: str,
    x_column: PlottedValues,
    panels: Sequence[PlottedValues],
    is_trusted: Sequence[bool],
    *,
    curves: Sequence[str] | None = None,
    untrusted_label: str = "not converged",
    best: int | None = None,
) -> Figure:
    """Draw a panel for each column. Points with the same name in `curves` are joined."""
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)  # Rounded up.
    figure, axes = new_figure(rows, columns, height=0.6 + 3.2 * rows)
    names, trusted = np.array(curves or [""] * len(is_trusted)), np.array(is_trusted)
    is_text = any(isinstance(value, str) for value in x_column.values)
    x = np.array([plain(str(each)) for each in x_column.values] if is_text else _numbers(x_column))
    legend: dict[str, Line2D] = {}
    for panel, column in zip(axes, panels, strict=False):
        y = _numbers(column)
        for number, name in enumerate(dict.fromkeys(names)):
            style: dict[str, Any] = line_style(number) | {"marker": "o", "markersize": 4}
            is_on_curve = names == name
            # A gap in the line shows where a point is missing.
            (legend[name],) = panel.plot(
                x[is_on_curve], np.where(trusted, y, np.nan)[is_on_curve], **style
            )
        if np.isfinite(y[~trusted]).any():
            (legend[untrusted_label],) = panel.plot(x[~trusted], y[~trusted], "x", color=FAINT)
        if best is not None:
            ring: dict[str, Any] = {"markersize": 11, "fillstyle": "none", "color": INK}
            (legend["best"],) = panel.plot(x[best], y[best], "o", **ring)
        panel.set(xlabel=plain(x_column.label, 60), ylabel=plain(column.label, 48))
        panel.grid(alpha=0.25)
        if all(isinstance(value, int) for value in x_column.values):
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    for spare in axes[len(panels) :]:
        spare.set_visible(False)
    legend.pop("", None)
    if len(legend) > _MOST_NAMED_CURVES:
        legend = {name: line for name, line in legend.items() if name == untrusted_label}
    add_legend(figure, list(legend.values()), list(legend))
    figure.suptitle(plain(title, 90))
    return figure


def _numbers(column: PlottedValues) -> np.ndarray:
    return np.array(column.values, dtype=float)
