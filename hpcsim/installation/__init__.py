"""The installed package: its health, and the examples that it ships."""
