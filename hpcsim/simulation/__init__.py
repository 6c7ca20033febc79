"""The iteration to a self-consistent beam."""
