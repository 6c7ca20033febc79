"""What a command does with its options, where that is more than one call of the library."""
