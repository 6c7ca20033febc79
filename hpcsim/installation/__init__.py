"""Checks of the installation, and the examples that come with the package."""
