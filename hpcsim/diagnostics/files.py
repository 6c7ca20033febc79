"""What `hpcsim emittance` says of a measured scan and of a particle file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.case.kinematics import momenta_of, momentum_per_mass
from hpcsim.constants import ATOMIC_MASS, ELEMENTARY_CHARGE, SPEED_OF_LIGHT
from hpcsim.diagnostics.figures import beam_figures, ellipse_through
from hpcsim.diagnostics.measured import (
    Exclusion,
    above_threshold,
    dense_particles,
    exclude_background,
    slope_moments,
    without_drift,
)
from hpcsim.diagnostics.moments import Moments
from hpcsim.diagnostics.rays import Rays, spread_rings
from hpcsim.errors import InputError
from hpcsim.formats.allison import Scan, Scanner
from hpcsim.formats.particles import Particles, read_particles
from hpcsim.formats.particles.records import UNSTATED

DEFAULT_THRESHOLD = 0.05
_CUT_OFF = 0.05  # Of the peak: this much signal on the rim of a scan means that beam is missing.
_WIDEST_SLOPE = 0.5
_NEEDS = {
    "current": ("current", "power", "perveance", "brightness"),
    "mass": ("energy_mean", "energy_rms", "power", "perveance"),
    "charge": ("power", "perveance"),
    "speed": ("emittance_n_x", "emittance_n_y", "emittance_p_x", "emittance_p_y", "brightness"),
}


@dataclass(frozen=True)
class Known:
    """What the user says of a beam, in SI units."""

    mass: float | None = None
    charge: int | None = None
    energy: float | None = None  # Kinetic, of one particle.


@dataclass(frozen=True)
class ScanAnalysis:
    """A scan, upright and in radians if that is possible, and its figures by both methods."""

    scan: Scan
    exclusion: Exclusion
    scubeex: Moments
    thresholded: Moments
    threshold: float
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        """Return plain SI values. Those that rest on volts in place of radians are set apart."""
        found = self.exclusion
        values: dict[str, Any] = {
            **self.scubeex,
            "emittance_x_uncertainty": found.uncertainty,
            "thresholded": {"threshold": self.threshold, **self.thresholded},
        }
        if self.scan.is_in_volts:
            values = {key: self.scubeex[key] for key in ("x_mean", "x_rms")} | {"in_volts": values}
        facts = {"samples": len(self.scan.signals), "bias": found.bias, "noise": found.noise}
        return {"method": "SCUBEEx", **values, **facts, "warnings": self.warnings}


def analyse_scan(
    scan: Scan, known: Known, scanner: Scanner | None, threshold: float | None
) -> ScanAnalysis:
    """Remove the background of a scan by SCUBEEx, and for comparison by a threshold."""
    warnings, median = list(scan.notes), np.median(scan.signals)
    low, high = np.sort(scan.signals)[[2, -3]] - median  # One spike must not decide.
    if -low > high:
        scan = replace(scan, signals=-scan.signals)
        warnings.append("the beam's signal is negative, so all signals have their sign changed")
    if scan.is_in_volts and known.energy:
        voltage = known.energy / abs(known.charge or 1) / ELEMENTARY_CHARGE
        angles = scan.angles * (scanner or Scanner()).angle_per_volt(voltage)
        scan = replace(scan, angles=angles, is_in_volts=False)
        if not scanner:
            warnings.append("the angles are for FRIB's scanner; give --scanner for another")
    elif scan.is_in_volts:
        warnings.append("the angles are plate voltages; give --energy to turn them into mrad")

    if levelled := without_drift(scan):
        scan = levelled
        warnings.append("the bias drifts from line to line of the scan, which is taken out first")
    found = exclude_background(scan)
    threshold = DEFAULT_THRESHOLD if threshold is None else threshold
    columns = [found.figures, above_threshold(scan, found.bias, threshold)]
    if known.mass and known.energy:
        beta_gamma = float(momentum_per_mass(known.energy, known.mass)) / SPEED_OF_LIGHT
        columns = [
            each | {"emittance_n_x": beta_gamma * (each["emittance_x"] or 0)} for each in columns
        ]
    if not found.has_plateau:
        warnings.append("the background never levels off, so the emittance is doubtful; see --plot")
    if _is_cut_off(scan, found):
        warnings.append("the beam reaches the rim of the scan, so the emittance is too small")
    return ScanAnalysis(scan, found, columns[0], columns[1], threshold, warnings)


def _is_cut_off(scan: Scan, found: Exclusion) -> bool:
    is_beam = ellipse_through(found.shape, "x", scan.positions, scan.angles) < found.area
    signals = (scan.signals - found.bias) * is_beam
    is_rim = np.zeros(len(signals), bool)
    for values in scan.positions, scan.angles:
        is_rim |= np.abs(values - (values.min() + values.max()) / 2) > 0.498 * np.ptp(values)
    return bool(signals[is_rim].max() > _CUT_OFF * signals.max() + 4 * found.noise)


@dataclass(frozen=True)
class ParticleAnalysis:
    """The particles of a file, and the figures of all and of those above a threshold."""

    rays: Rays
    is_round: bool
    axes: str
    figures: Moments
    thresholded: Moments | None
    warnings: list[str]


def analyse_particles(
    path: Path,
    known: Known,
    columns: Sequence[str] | None,
    group: str | None,
    threshold: float | None,
) -> ParticleAnalysis:
    """Read a particle file, and return those figures that it and the user give enough for."""
    particles, lacking = _read(path, known, columns, group)
    mass, charge = particles.mass or ATOMIC_MASS, (particles.charge or 1) * ELEMENTARY_CHARGE
    current, count, velocities = particles.current or 0.0, len(particles), particles.velocities
    motion = particles.positions, velocities, momenta_of(velocities, mass), np.zeros(count)
    rays = Rays(
        *motion, current * particles.shares, particles.shares, np.arange(count), mass, charge
    )
    has_y = particles.is_round or particles.positions[:, 1].any() or velocities[:, 1].any()
    axes = "xy" if has_y else "x"
    lacking |= {key for key in ("current", "mass", "charge") if not getattr(particles, key)}
    unknown = {"transmission", *(key for need in lacking for key in _NEEDS[need])}
    unknown |= set() if has_y else {"brightness"}

    def figures_of(chosen: Rays, is_round: bool) -> Moments:
        figures = beam_figures([chosen], [current], axes=axes, is_round=is_round)
        flat = spread_rings(chosen) if is_round else chosen
        for index, axis in enumerate(axes):
            phase = flat.positions[:, index], flat.momenta[:, index] / (mass * SPEED_OF_LIGHT)
            figures[f"emittance_p_{axis}"] = slope_moments(*phase, flat.shares)["emittance_x"]
        return {key: value for key, value in figures.items() if key not in unknown}

    figures, warnings = figures_of(rays, particles.is_round), list(particles.warnings)
    if np.ptp(particles.positions[:, 2]) > 1e-3 * (figures["x_rms"] or 0):
        warnings.append("the particles differ in z, and are taken as they are, not at one plane")
    if max(figures[f"{axis}p_rms"] or 0 for axis in axes) > _WIDEST_SLOPE:
        warnings.append(
            "the slopes are far from small, so only the emittance from momenta is sound"
        )
    thresholded = None
    if threshold:
        flat = spread_rings(rays) if particles.is_round else rays
        is_kept = np.ones(len(flat), bool)
        for index, axis in enumerate(axes):
            phase = flat.positions[:, index], flat.slopes[:, index], flat.shares
            is_kept &= dense_particles(figures, axis, *phase, threshold)
        thresholded = figures_of(replace(flat, shares=flat.shares * is_kept), False)
    return ParticleAnalysis(rays, particles.is_round, axes, figures, thresholded, warnings)


def _read(
    path: Path, known: Known, columns: Sequence[str] | None, group: str | None
) -> tuple[Particles, set[str]]:
    """Slopes give an emittance without mass and energy, so stand-ins will do for those."""
    given: dict[str, Any] = {"mass": known.mass, "charge": known.charge, "energy": known.energy}
    stand_ins, lacking = {"mass": ATOMIC_MASS, "energy": 1e3 * ELEMENTARY_CHARGE}, set[str]()
    while True:
        try:
            return read_particles(path, columns=columns, group=group, **given), lacking
        except InputError as error:
            gaps = [key for key in stand_ins if error.cause == UNSTATED.format(key)]
            if not gaps or given[gaps[0]]:
                raise
            given[gaps[0]], lacking = stand_ins[gaps[0]], {"mass", "speed"}
