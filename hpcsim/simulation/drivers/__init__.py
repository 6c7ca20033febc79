"""Each kind of run, from its start to its files."""
