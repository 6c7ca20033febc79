"""Time-dependent runs: particle-in-cell steps that reuse the parts of a steady run."""
