"""Vary the elements of a beamline until the beam meets its targets."""
