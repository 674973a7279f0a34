"""Estimators that need no optimiser."""
