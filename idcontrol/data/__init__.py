"""Records, reading them from files, and test signals."""
