"""The analysis of a measured scan for `hpcsim emittance`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcsim.case.kinematics import momentum_per_mass
from hpcsim.constants import ELEMENTARY_CHARGE, SPEED_OF_LIGHT
from hpcsim.diagnostics.background import (
    Exclusion,
    above_threshold,
    exclude_background,
    remove_drift,
)
from hpcsim.diagnostics.figures import courant_snyder_invariant
from hpcsim.diagnostics.moments import Moments
from hpcsim.formats.allison import AllisonScan, Scanner

DEFAULT_THRESHOLD = 0.05
# A signal above this fraction of the peak on the edge of a scan means that the scan misses beam.
_CUT_OFF = 0.05


@dataclass(frozen=True)
class BeamProperties:
    """The properties of a beam that the user gives, in SI units."""

    mass: float | None = None
    charge: int | None = None
    energy: float | None = None  # Kinetic, of one particle.


@dataclass(frozen=True)
class ScanAnalysis:
    """A scan with positive signal, in radians if possible, and its figures by both methods."""

    scan: AllisonScan
    exclusion: Exclusion
    scubeex: Moments
    thresholded: Moments
    threshold: float
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        """Return plain SI values. Values that use volts in place of radians go under "in_volts"."""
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
    scan: AllisonScan, known: BeamProperties, scanner: Scanner | None, threshold: float | None
) -> ScanAnalysis:
    """Remove the background of a scan by SCUBEEx, and for comparison by a threshold."""
    warnings, median = list(scan.notes), np.median(scan.signals)
    low, high = np.sort(scan.signals)[[2, -3]] - median  # Ignore isolated spikes.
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

    if levelled := remove_drift(scan):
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


def _is_cut_off(scan: AllisonScan, found: Exclusion) -> bool:
    is_beam = courant_snyder_invariant(found.shape, "x", scan.positions, scan.angles) < found.area
    signals = (scan.signals - found.bias) * is_beam
    is_rim = np.zeros(len(signals), bool)
    for values in scan.positions, scan.angles:
        middle = (values.min() + values.max()) / 2
        is_rim |= np.abs(values - middle) > 0.498 * np.ptp(values)
    return bool(signals[is_rim].max() > _CUT_OFF * signals.max() + 4 * found.noise)
