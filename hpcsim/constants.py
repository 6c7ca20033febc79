"""Physical constants in SI units (CODATA 2022).

They are written out because importing them from SciPy would slow the start of every rank.
"""

ELEMENTARY_CHARGE = 1.602176634e-19  # C
ELECTRON_MASS = 9.1093837139e-31  # kg
ATOMIC_MASS = 1.66053906892e-27  # kg
VACUUM_PERMITTIVITY = 8.8541878188e-12  # F/m
VACUUM_PERMEABILITY = 1.25663706127e-6  # H/m
SPEED_OF_LIGHT = 299792458.0  # m/s
BOLTZMANN = 1.380649e-23  # J/K
