"""What a run leaves behind: result.h5 and summary.json."""
