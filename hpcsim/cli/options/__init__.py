"""The options and arguments that several commands share, and how they are read."""
