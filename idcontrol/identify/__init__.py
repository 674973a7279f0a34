"""Structures, criteria, the optimiser, direct and recursive estimators, validation and selection."""
