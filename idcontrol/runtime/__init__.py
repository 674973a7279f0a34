"""A controller in service."""
