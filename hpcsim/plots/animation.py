"""The snapshots of a time-dependent run as an animated GIF."""

import io
import math
import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from hpcsim.case.grid import X, Y
from hpcsim.errors import InputError
from hpcsim.geometry.views import View, main_views
from hpcsim.plots import style
from hpcsim.plots.device import add_beam_legend, draw_electrodes, draw_planes, volts
from hpcsim.plots.pulses import NANO, draw_plane_currents
from hpcsim.plots.style import MILLI
from hpcsim.results.reader import Result

_MOST_FRAMES, _MOST_DOTS = 120, 20_000
_MILLISECONDS = 4000  # For the whole film, unless that is over 25 frames a second.


def animation(result: Result) -> bytes:
    """Return the content of the file: the particles in the device, above the planes' currents."""
    grid = result.case.nodes
    if "time" not in result.summary or not result.case.time:
        raise InputError("animation", "this run took no steps in time", "Choose another picture.")
    clouds = list(result.clouds(every=math.ceil((result.case.time.snapshots + 1) / _MOST_FRAMES)))
    view = _liveliest_view(result, clouds)
    figure, (device, *trace) = _stage(result, view)
    dots = [
        device.plot([], [], ".", ms=1.5, mew=0, zorder=5, color=style.line_style(beam)["color"])[0]
        for beam in range(len(result.beams))
    ]
    cursors = [axes.axvline(0, color=style.INK, lw=1) for axes in trace]
    title = device.set_title(" ", loc="left", fontsize=10)
    canvas, frames = FigureCanvasAgg(figure), []
    for time, beams in clouds:
        for line, points in zip(dots, beams, strict=True):
            points = points[:: math.ceil(len(points) / _MOST_DOTS) or 1]
            if grid.geometry == "rz":
                radii = np.copysign(np.hypot(points[:, X], points[:, Y]), points[:, X])
                points = np.column_stack([radii, points[:, Y:]])
            line.set_data(*MILLI * points[:, view.axes].T)
        for cursor in cursors:
            cursor.set_xdata([NANO * time] * 2)
        title.set_text(_caption(result, time))
        with warnings.catch_warnings(action="ignore"):  # Of letters that the font lacks.
            canvas.draw()
        figure.set_layout_engine("none")  # Or the picture would shift from frame to frame.
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    content, duration = io.BytesIO(), min(max(_MILLISECONDS // len(frames), 40), 500)
    frames[0].save(
        content, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0
    )
    return content.getvalue()


def _caption(result: Result, time: float) -> str:
    record, parts = result.in_time, [f"t = {NANO * time:.4g} ns"]
    for number, values in zip(record["driven"][:3], record["potentials"].T, strict=False):
        potential = round(float(np.interp(time, record["edges"], values)))
        parts.append(f"{style.plain(result.case.electrodes[number].name, 20)} {volts(potential)}")
    return ",   ".join(parts)


def _liveliest_view(result: Result, clouds: list[tuple[float, list[np.ndarray]]]) -> View:
    """Of the planes along the beam, return the one in which its centre moves most."""
    centres = [np.vstack(beams).mean(axis=0) for _, beams in clouds if sum(map(len, beams))]
    swings = np.ptp(centres, axis=0) if centres else np.zeros(3)
    return max(main_views(result.case), key=lambda view: swings[view.axes[1]])


def _stage(result: Result, view: View) -> tuple[Figure, list[Axes]]:
    case, window = result.case, MILLI * view.whole_window(result.case.nodes)
    rows = 1 + bool(case.planes)
    figure, panels = style.new_figure(rows, height=2.0 + 1.8 * rows, height_ratios=[2, 1][:rows])
    figure.set_layout_engine("constrained")
    is_true = np.ptp(window[:, 0]) < 4 * np.ptp(window[:, 1])
    across = "xy"[view.axes[1]].replace("x", "±r" if case.grid.geometry == "rz" else "x")
    panels[0].set(
        xlim=window[:, 0],
        ylim=window[:, 1],
        xlabel=style.label("z", "mm"),
        ylabel=style.label(across, "mm"),
    )
    panels[0].set_aspect(1 if is_true else np.ptp(window[:, 0]) / np.ptp(window[:, 1]) / 3)
    panels[0].set_title("" if is_true else "stretched", loc="right", fontsize=9)
    draw_electrodes(panels[0], case, view, result.outlines(view))
    draw_planes(panels[0], case, view)
    if case.planes:
        draw_plane_currents(panels[1], result, range(len(result.beams)))
        panels[1].set_xlabel(style.label("time", "ns"))
    add_beam_legend(figure, result.beams)
    return figure, panels
