"""The controller as C."""
