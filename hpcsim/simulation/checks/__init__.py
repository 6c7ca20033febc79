"""Warnings about the set-up and the beams. None of them stops a run."""
