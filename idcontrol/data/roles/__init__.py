"""The role of each column of a log, from its name, its motion and what predicts what."""
