"""Pictures of a measured scan and of a particle file."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from hpcsim.diagnostics.particle_analysis import ParticleAnalysis
from hpcsim.diagnostics.scan_analysis import ScanAnalysis
from hpcsim.plots import style
from hpcsim.plots.phase_space import add_ellipse_legend, draw_ellipses, draw_phase_spaces, ellipse
from hpcsim.plots.style import MILLI


def scan_figure(analysis: ScanAnalysis, title: str) -> Figure:
    """Return the scan with its ellipses, and how bias and emittance depend on the exclusion."""
    scan, found = analysis.scan, analysis.exclusion
    unit, factor = ("V", 1.0) if scan.is_in_volts else ("mrad", MILLI)
    figure = Figure(figsize=(style.WIDTH + 1, 4.6), layout="constrained")
    panels = figure.subplot_mosaic("ab;ac", width_ratios=[3, 2])
    left, above, below = panels["a"], panels["b"], panels["c"]

    x, slope = MILLI * scan.positions, factor * scan.angles
    # Triangles allow gaps in the scan. Normalise both axes, so that the units do not matter.
    triangles = Triangulation(x / np.ptp(x), slope / np.ptp(slope)).triangles
    image = left.tripcolor(
        x,
        slope,
        scan.signals - found.bias,
        triangles=triangles,
        shading="gouraud",
        cmap=style.DENSITY,
        rasterized=True,
    )
    figure.colorbar(image, ax=left, label="signal above the bias (the file's unit)", pad=0.02)
    draw_ellipses(left, found.figures, "x", unit=unit)
    rim = ellipse(found.shape, "x", found.area) * [[MILLI], [factor]]
    (line,) = left.plot(*rim, ":", color=style.INK, lw=1)
    left.set(xlim=(x.min(), x.max()), ylim=(slope.min(), slope.max()))

    areas, biases, emittances = found.curve.T * [[MILLI * factor], [1], [MILLI * factor]]
    for axes, values in (above, emittances), (below, biases):
        axes.plot(areas, values, color=style.COLOURS[0])
        axes.axvline(MILLI * factor * found.area, ls=":", color=style.INK, lw=1)
    twice_emittance = 2e3 * factor * (found.figures["emittance_x"] or 1)
    above.set(ylabel=f"rms ε (mm {unit})", ylim=(0, twice_emittance))
    above.sharex(below)
    above.tick_params(labelbottom=False)
    below.set(xlabel=f"exclusion ellipse, area / π (mm {unit})", ylabel="bias (the file's unit)")
    add_ellipse_legend(figure, {"exclusion ellipse": line})
    figure.suptitle(style.plain(title, 80))
    return figure


def particle_figure(analysis: ParticleAnalysis, title: str) -> Figure:
    """Return the phase space of a particle file."""
    figure, panels = style.new_figure(1, 2, height=3.8)
    geometry = "rz" if analysis.is_round else "3d" if "y" in analysis.axes else "2d"
    draw_phase_spaces(panels, analysis.rays, analysis.figures, geometry, "mA")
    add_ellipse_legend(figure)
    figure.suptitle(style.plain(title, 80))
    return figure
