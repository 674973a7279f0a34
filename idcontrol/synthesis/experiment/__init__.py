"""The next test: what it would tell, the spectrum that tells most, and a signal that has it."""
