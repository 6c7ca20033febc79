"""The picture of a scaling test."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from hpcsim.plots.style import FAINT, line_style, new_figure, plain

# The label of a panel, the factor from the table's unit, and its columns with their names.
_PANELS = (
    (
        "time per round (s)",
        1,
        {
            "seconds_per_round": "all",
            "round_field": "field",
            "round_rays": "rays",
            "round_mixing": "mixing",
        },
    ),
    ("efficiency", 1, {"efficiency": ""}),
    ("memory per rank (MB)", 1e-6, {"memory_per_rank": "peak", "memory_added_per_rank": "added"}),
    ("busiest rank / mean", 1, {"imbalance_unknowns": "unknowns", "imbalance_ray_steps": "steps"}),
    ("rays migrated per round (1000)", 1e-3, {"rays_migrated": ""}),
    ("sent per round (MB)", 1e-6, {"bytes_sent": ""}),
)
_TIME, _EFFICIENCY, _MEMORY, _IMBALANCE = range(4)  # Indices into _PANELS.


def plot_scaling(title: str, rows: Sequence[dict[str, Any]]) -> Figure:
    """Draw the rows of scaling.csv. Crosses mark the unreliable times of oversubscribed runs."""
    rows = [row for row in rows if row["status"] != "failed"]
    kinds = list(dict.fromkeys(row["series"] for row in rows))
    counts = sorted({row["ranks"] for row in rows})
    figure, axes = new_figure(2, 3, height=7, width=12)
    for place, (panel, (name, factor, columns)) in enumerate(zip(axes, _PANELS, strict=True)):
        for kind in kinds:
            series = [row for row in rows if row["series"] == kind]
            shows_time = place in (_TIME, _EFFICIENCY)
            oversubscribed = [
                row for row in series if shows_time and row["oversubscribed"] == "true"
            ]
            reliable = [row for row in series if row not in oversubscribed]
            for number, (column, word) in enumerate(columns.items()):
                style = line_style(number)
                style["marker"] = "o" if kind == "strong" else "s"
                style |= {"linestyle": "-" if kind == "strong" else "--", "markersize": 4}
                panel.plot(
                    *_curve(reliable, column, factor), label=f"{kind} {word}".strip(), **style
                )
                panel.plot(*_curve(oversubscribed, column, factor), "x", color=style["color"])
        panel.set(xlabel="ranks", ylabel=name, xscale="log")
        panel.set_xticks(counts, map(str, counts))
        panel.set_xticks([], minor=True)
        if place in (_TIME, _MEMORY):
            panel.set_yscale("log")
            panel.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
            panel.yaxis.set_minor_formatter(NullFormatter())
        else:
            panel.set_ylim(bottom=0.98 if place == _IMBALANCE else 0)
        panel.grid(alpha=0.25)
        panel.legend(fontsize=8, frameon=False, ncols=len(kinds))
    axes[_EFFICIENCY].axhline(1, color=FAINT, linewidth=0.8)
    figure.suptitle(plain(title, 90))
    if any(row["oversubscribed"] == "true" for row in rows):
        figure.supxlabel("× more ranks than cores: the counts hold, the times do not", fontsize=9)
    return figure


def _curve(rows: list[dict[str, Any]], column: str, factor: float) -> tuple[list[int], list[float]]:
    return [row["ranks"] for row in rows], [row[column] * factor for row in rows]
