"""Model structures: each maps parameters to a system, and finds its own starting values."""
