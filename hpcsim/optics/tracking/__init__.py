"""Envelopes and particles on their way down a beamline, with space charge."""
