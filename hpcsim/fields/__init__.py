"""The potential and the electric field."""
