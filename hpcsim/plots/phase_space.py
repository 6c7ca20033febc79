"""Beams at a plane in phase space, with their rms ellipses."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from hpcsim.diagnostics.figures import ellipse_of
from hpcsim.diagnostics.moments import Moments
from hpcsim.diagnostics.quantities import digits, quantities
from hpcsim.diagnostics.rays import Rays, spread_rings
from hpcsim.plots import style
from hpcsim.plots.style import MILLI
from hpcsim.plots.trajectories import draw_velocities
from hpcsim.results.planes import describe_plane, geometry_at
from hpcsim.results.reader import Plane, Result

_MOST_BEAMS = 4
_FEWEST_FOR_DENSITY = 500  # Fewer rays are drawn as dots.
_ELLIPSES = ((1, "-", "rms ellipse"), (4, "--", "4-rms ellipse"))


def phase_space_figure(result: Result, plane: Plane, beams: Sequence[int]) -> Figure:
    """Return a row of panels for each of the strongest beams that reach a plane."""
    geometry = geometry_at(result, plane)
    if geometry == "1d":
        figure, (axes,) = style.new_figure()
        draw_velocities(axes, result, beams)
        figure.suptitle("Phase space along z")
        return figure
    title = f"Phase space at {style.plain(describe_plane(result, plane), 90)}"
    present = rays_at_plane(result, plane, beams)
    if not present:
        return style.message_figure(title, "No ray reaches this plane.")
    strongest = sorted(present, key=lambda beam: -present[beam].currents.sum())[:_MOST_BEAMS]
    if len(strongest) < len(present):
        title += f": the strongest {len(strongest)} of {len(present)} beams"

    figure, panels = style.new_figure(len(strongest), 2, height=0.7 + 3.1 * len(strongest))
    for row, beam in enumerate(sorted(strongest)):
        name, pair = result.beams[beam], panels[2 * row : 2 * row + 2]
        unit = quantities(geometry)["current"].unit
        draw_phase_spaces(pair, present[beam], result.diagnostics(plane, name), geometry, unit)
        pair[0].set_title(f"{style.plain(name, 16)}: {pair[0].get_title()}", size=9)
    add_ellipse_legend(figure)
    figure.suptitle(title)
    return figure


def rays_at_plane(result: Result, plane: Plane, beams: Sequence[int]) -> dict[int, Rays]:
    """Return the rays of those beams that reach a plane."""
    rays = {beam: result.particles(plane, result.beams[beam]) for beam in beams}
    return {beam: each for beam, each in rays.items() if each.shares.any()}


def draw_phase_spaces(
    pair: Sequence[Axes], rays: Rays, moments: Moments, geometry: str, unit: str
) -> None:
    """Draw the phase spaces of x and y in 3d. Otherwise draw x, with and without its tilt.

    `unit` is the unit of 1000 times the rays' currents, such as mA.
    """
    rays = spread_rings(rays) if geometry == "rz" else rays
    if rays.currents.any():
        weights = MILLI * rays.currents
    else:
        weights, unit = 100 * rays.shares, "%"
    for column, axes in enumerate(pair):
        index, is_upright = (column, False) if geometry == "3d" else (0, column == 1)
        axis = "xy"[index]
        centre, _, _, alpha, beta = ellipse_of(moments, axis)
        tilt = -alpha / beta if is_upright and beta else 0.0
        places, slopes = rays.positions[:, index], rays.slopes[:, index]
        x, slope = MILLI * places, MILLI * (slopes - tilt * (places - centre))
        if len(x) < _FEWEST_FOR_DENSITY:
            axes.plot(x, slope, "o", ms=2.5, color=style.COLOURS[0])
        else:
            window = plot_range(x, weights), plot_range(slope, weights)
            draw_density(axes, x, slope, weights, window, f"{unit} / (mm mrad)")
        draw_ellipses(axes, moments, axis, tilt)
        if is_upright:
            axes.set_title("the same, with the tilt taken out", size=9)
            axes.set_ylabel(f"{axis}′ + {axis} α/β (mrad)")


def draw_density(
    axes: Axes, x: np.ndarray, y: np.ndarray, weights: np.ndarray, window: ArrayLike, label: str
) -> None:
    """Draw the weight per area of points, with a colour bar."""
    bins = int(np.clip(np.sqrt(len(x)) / 2, 30, 140))
    sums, across, up = np.histogram2d(x, y, bins, np.array(window), weights=weights)
    densities = np.ma.masked_equal(sums.T, 0) / np.diff(across)[0] / np.diff(up)[0]
    image = axes.pcolormesh(across, up, densities, cmap=style.DENSITY, vmin=0, rasterized=True)
    axes.figure.colorbar(image, ax=axes, label=label, pad=0.02)


def plot_range(values: np.ndarray, weights: np.ndarray, least: float = 1e-6) -> tuple[float, float]:
    """Return a range that holds all values but a few outliers, plus a margin."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    low, high = values[order[np.searchsorted(cumulative, [2e-4, 1 - 2e-4])]]
    margin = max(0.12 * (high - low), least)
    return float(low - margin), float(high + margin)


def ellipse(moments: Moments, axis: str, area: float, tilt: float = 0.0) -> np.ndarray:
    """Return rows of x (m) and x′ on the beam's Twiss ellipse. `area` is its area divided by π."""
    centre, direction, _, alpha, beta = ellipse_of(moments, axis)
    angles = np.linspace(0, 2 * np.pi, 200)
    x = np.sqrt(area * beta) * np.cos(angles)
    slope = direction + np.sqrt(area / beta) * np.sin(angles) - (alpha / beta + tilt) * x
    return np.array([centre + x, slope])


def draw_ellipses(
    axes: Axes, moments: Moments, axis: str, tilt: float = 0.0, unit: str = "mrad"
) -> None:
    """Draw the rms and the 4-rms ellipse, label the axes, and put the emittance in the title."""
    _, _, emittance, _, beta = ellipse_of(moments, axis)
    factor = MILLI if unit == "mrad" else 1
    axes.set(xlabel=f"{axis} (mm)", ylabel=f"{axis}′ ({unit})")
    axes.set_title(f"rms ε = {digits(MILLI * factor * emittance)} mm {unit}", size=9)
    for multiple, dashes, _ in _ELLIPSES if beta else ():
        x, slope = ellipse(moments, axis, multiple * emittance, tilt)
        axes.plot(MILLI * x, factor * slope, dashes, color=style.COLOURS[1], lw=1)


def add_ellipse_legend(figure: Figure, more: Mapping[str, Line2D] | None = None) -> None:
    """Add a legend for the lines of `draw_ellipses`, and for those in `more`."""
    lines = {
        name: Line2D([], [], ls=dashes, color=style.COLOURS[1]) for _, dashes, name in _ELLIPSES
    }
    lines |= more or {}
    style.add_legend(figure, list(lines.values()), list(lines))
