"""The iteration to a self-consistent beam: one step, schemes that repeat it, and a verdict."""
