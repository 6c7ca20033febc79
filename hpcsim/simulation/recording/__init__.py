"""What a run measures and keeps."""
