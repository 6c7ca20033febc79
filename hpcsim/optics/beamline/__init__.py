"""The beamline file: its tables and their checks."""
