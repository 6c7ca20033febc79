"""Time-dependent runs: a particle-in-cell driver on the parts of the steady one."""
