"""Figures of merit of a beam, as pure functions of arrays."""
