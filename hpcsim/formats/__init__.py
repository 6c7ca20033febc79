"""Other files to plain arrays. Nothing here needs MPI."""
