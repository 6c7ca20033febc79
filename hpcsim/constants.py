"""Physical constants in SI units (CODATA 2022).

They are written out because importing them from SciPy would slow the start of every rank.
"""

ELEMENTARY_CHARGE = 1.602176634e-19
ELECTRON_MASS = 9.1093837139e-31
ATOMIC_MASS = 1.66053906892e-27
VACUUM_PERMITTIVITY = 8.8541878188e-12
SPEED_OF_LIGHT = 299792458.0
BOLTZMANN = 1.380649e-23
