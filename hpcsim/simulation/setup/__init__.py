"""What a run starts from: the case with its files, its waveforms, and first guesses."""
