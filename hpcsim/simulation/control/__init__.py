"""Control of a run: its memory, signals, time limit and checkpoints."""
