"""Identification for control: fit linear models to plant records and rank them by the MPC they deliver."""

import lazy_loader

__version__ = "0.1.0"

# The names are listed in __init__.pyi. Each loads on first use, since cvxpy, pandas and numba take seconds.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
