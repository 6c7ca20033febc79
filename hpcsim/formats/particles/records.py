"""Build the particles of one species from a file's columns, which are in SI units."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hpcsim.case.kinematics import momentum_per_mass, velocities_of
from hpcsim.constants import ATOMIC_MASS, SPEED_OF_LIGHT
from hpcsim.formats.errors import FormatError
from hpcsim.formats.particles.model import NO_SPECIES, Particles

UNSTATED = "the file does not state the particles' {}"
_MASS_TOLERANCE = 0.01  # Relative tolerance, since people type 1 u for a proton.
_MOST_LISTED = 12


@dataclass
class ParticleColumns:
    """The content of a file. See `QUANTITIES` in named.py for the keys of `columns`."""

    columns: dict[str, np.ndarray]
    current: float | None = None  # The total (A), used if there is no column of currents.
    frequency: float | None = None  # Hz
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def keep(self, is_kept: np.ndarray) -> None:
        """Drop the other rows, with their share of the current."""
        weights = np.abs(self.columns.get("weight", np.ones(len(self))))
        if self.current and weights.any():
            self.current *= float(weights[is_kept].sum() / weights.sum())
        self.columns = {name: values[is_kept] for name, values in self.columns.items()}


def assemble(
    records: ParticleColumns, mass: float | None, charge: int | None, energy: float | None
) -> Particles:
    """Return the particles of one species that are not lost.

    `mass` (kg), `charge` and `energy` (J) supply the values that the file does not state.
    """
    _drop_lost(records)
    for name, values in records.columns.items():
        if not np.isfinite(values).all():
            cause = f"particle {np.isfinite(values).argmin() + 1} has no finite {name}"
            raise FormatError(cause, "Remove it from the file.")
    mass, charge = _select_species(records, mass, charge)
    columns, zeros = records.columns, np.zeros(len(records))
    is_round = "r" in columns and "x" not in columns
    if is_round:
        columns |= _rings_in_the_xz_plane(columns)
    if "x" not in columns:
        raise FormatError("the file has no column x", "Name the columns, as in x [mm].")
    positions = np.column_stack([columns.get(name, zeros) for name in "xyz"])
    velocities = _velocities(columns, mass, energy)
    if not (np.linalg.norm(velocities, axis=1) < SPEED_OF_LIGHT).all():
        raise FormatError("some particles are not slower than light", "Check the units.")

    weights = columns.get("current", columns.get("weight", zeros + 1))
    if weights.min() < 0 < weights.max():
        raise FormatError("the particles' currents or weights have both signs", NO_SPECIES)
    records.warnings += _energy_warnings(columns, velocities, mass)
    current = abs(float(weights.sum())) if "current" in columns else records.current
    return Particles(
        positions, velocities, np.abs(weights), current, mass, charge, is_round,
        columns.get("time"), records.frequency, "z" in columns, tuple(records.warnings),
    )  # fmt: skip


def _energy_warnings(
    columns: dict[str, np.ndarray], velocities: np.ndarray, mass: float | None
) -> Iterator[str]:
    squares = np.sum(velocities**2, axis=1)
    if "current" in columns and "charge" not in columns and squares.std() > 0.05 * squares.mean():
        yield (
            f"the energies spread by {squares.std() / squares.mean():.0%} (rms); the file states "
            "no charges, so it may mix charge states, or hold particles that were lost"
        )
    if mass and "energy" in columns and not {"vz", "pz"} & columns.keys():
        ratios = columns["energy"] / (mass * SPEED_OF_LIGHT**2)
        if 0.99 < ratios.min() <= ratios.max() < 1.2:
            yield "the energies are taken as kinetic, but seem to include the rest energy"


def _drop_lost(records: ParticleColumns) -> None:
    if not len(records):
        raise FormatError("the file holds no particles")
    is_alive = np.ones(len(records), bool)
    for name, value in ("lost", 0), ("status", 1):
        is_alive &= records.columns.pop(name, value) == value
    if not is_alive.any():
        raise FormatError("every particle of the file is marked as lost")
    if not is_alive.all():
        lost = np.count_nonzero(~is_alive)
        records.warnings.append(f"{lost} of {len(records)} particles are marked lost, and left out")
        records.keep(is_alive)


def _select_species(
    records: ParticleColumns, mass: float | None, charge: int | None
) -> tuple[float | None, int | None]:
    """Keep the rows of the wanted species. Return its mass and charge, from the file if stated."""
    columns, is_wanted = records.columns, np.ones(len(records), bool)
    if "mass" in columns and not (columns["mass"] > 0).all():
        raise FormatError("a particle's mass is not positive")
    if "charge" in columns:
        states = columns["charge"].round()
        if np.any(np.abs(columns["charge"] - states) > 1e-3 * np.abs(states)):
            fix = 'If the column is in coulombs, name it "q [C]".'
            raise FormatError("a charge state is not a whole number", fix)
        columns["charge"] = states
        is_wanted &= charge is None or columns["charge"] == charge
    elif charge and "current" in columns and columns["current"].min() < 0:  # IBSimu signs currents.
        is_wanted &= columns["current"] * charge >= 0
    if mass is not None and "mass" in columns and is_wanted.any():
        mass_errors = np.where(is_wanted, np.abs(columns["mass"] - mass), np.inf)
        allowed_error = min(_MASS_TOLERANCE * mass, 0.3 * ATOMIC_MASS)
        is_wanted &= mass_errors <= min(allowed_error, mass_errors.min() + 1e-3 * mass)
    if not is_wanted.any():
        cause = f"the file has no particles of that species; it holds {_species_in(columns)}"
        raise FormatError(cause, "Give one of those.")
    if not is_wanted.all():
        records.keep(is_wanted)
    masses, charges = (records.columns.get(name) for name in ("mass", "charge"))
    masses_differ = masses is not None and np.ptp(masses) > 2e-3 * masses[0]
    if masses_differ or (charges is not None and np.ptp(charges)):
        cause = f"the file holds several species: {_species_in(records.columns)}"
        raise FormatError(cause, "Choose one by giving the species.")
    return (
        mass if masses is None else float(np.median(masses)),
        charge if charges is None else int(charges[0]),
    )


def _species_in(columns: dict[str, np.ndarray]) -> str:
    forms = {"mass": ("mass {:.5g} u", ATOMIC_MASS), "charge": ("charge {:+g}", 1)}
    stated = {name: form for name, form in forms.items() if name in columns}
    if not stated:
        return "negative currents"
    kinds = np.unique(np.column_stack([columns[name] / stated[name][1] for name in stated]), axis=0)
    pattern = " with ".join(form for form, _ in stated.values())
    names = [pattern.format(*kind) for kind in kinds[:_MOST_LISTED]]
    return ", ".join(names + ["..."] * (len(kinds) > _MOST_LISTED))


def _rings_in_the_xz_plane(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    names = {"r": "x", "vr": "vx", "rp": "xp", "vtheta": "vy"}
    found = {new: columns[old] for old, new in names.items() if old in columns}
    return found | ({"vy": columns["r"] * columns["omega"]} if "omega" in columns else {})


def _velocities(
    columns: dict[str, np.ndarray], mass: float | None, energy: float | None
) -> np.ndarray:
    if energy is not None and {"energy", "momentum", "vz", "pz"} & columns.keys():
        raise FormatError("the file states the particles' energies itself", "Remove energy.")
    if _has(columns, "v{}", "xyz"):
        velocities, y_column = _vectors(columns, "v{}"), "vy"
    elif _has(columns, "p{}", "xyz") and not (_has(columns, "{}p", "xy") and "vz" in columns):
        velocities, y_column = velocities_of(_vectors(columns, "p{}"), _known(mass)), "py"
    elif _has(columns, "{}p", "xy"):
        velocities, y_column = _from_slopes(columns, mass, energy), "yp"
    else:
        fix = "Give it x' and y', or vx, vy and vz, or px, py and pz."
        raise FormatError("the file lacks a column for the direction of the particles", fix)
    if y_column == "yp" and "yp" not in columns and "vy" in columns:  # As for rings, with r′ and ω.
        return _with_vy(velocities, columns)
    if y_column not in columns and (others := {"vy", "py", "yp"} & columns.keys()):
        cause = f"the motion in y is given as {min(others)}, unlike that in x"
        raise FormatError(cause, f"Give it as {y_column}.")
    return velocities


def _has(columns: dict[str, np.ndarray], pattern: str, axes: str) -> bool:
    """Return whether each axis has its column. The y column is needed only if y is given."""
    return all(pattern.format(axis) in columns for axis in axes if axis != "y" or axis in columns)


def _vectors(columns: dict[str, np.ndarray], pattern: str) -> np.ndarray:
    zeros = np.zeros(len(columns["x"]))
    return np.column_stack([columns.get(pattern.format(axis), zeros) for axis in "xyz"])


def _known(mass: float | None) -> float:
    if mass is None:
        raise FormatError(UNSTATED.format("mass"), NO_SPECIES)
    return mass


def _from_slopes(
    columns: dict[str, np.ndarray], mass: float | None, energy: float | None
) -> np.ndarray:
    directions = _vectors(columns, "{}p")
    directions[:, 2] = 1
    if "vz" in columns:
        return directions * columns["vz"][:, None]
    if "pz" in columns:
        return velocities_of(directions * columns["pz"][:, None], _known(mass))
    sizes = _momenta_per_mass(columns, _known(mass), energy)
    return velocities_of(directions * (sizes / np.linalg.norm(directions, axis=1))[:, None])


def _with_vy(velocities: np.ndarray, columns: dict[str, np.ndarray]) -> np.ndarray:
    """Add vy to a motion in x and z, and keep what the file states: vz, pz or the speed."""
    if "vz" not in columns:
        speeds = SPEED_OF_LIGHT if "pz" in columns else np.linalg.norm(velocities, axis=1)
        if np.any(np.abs(columns["vy"]) >= speeds):
            cause = "a particle moves across the beam faster than its energy allows"
            raise FormatError(cause, "Check the units, and the energy.")
        velocities *= np.sqrt(1 - (columns["vy"] / speeds) ** 2)[:, None]
    velocities[:, 1] = columns["vy"]
    return velocities


def _momenta_per_mass(
    columns: dict[str, np.ndarray], mass: float, energy: float | None
) -> np.ndarray:
    given = columns.get("momentum", columns.get("energy", energy))
    if given is None:
        raise FormatError(UNSTATED.format("energy"), "Give the energy.")
    if np.min(given) <= 0:
        fix = "Give whole kinetic energies, not differences, and remove lost particles."
        raise FormatError("a particle's energy is not positive", fix)
    if "momentum" in columns:
        return columns["momentum"] / mass
    return momentum_per_mass(given, mass)
