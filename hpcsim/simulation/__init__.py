"""A run: its set-up, the iteration or the steps in time, and what it records."""
