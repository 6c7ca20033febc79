"""Tracking of envelopes and particles through a beamline, with space charge."""
