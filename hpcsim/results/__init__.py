"""The output of a run: result.h5 and summary.json."""
