"""The work of the commands that need more than one call of the library."""
