"""Motion forecasting for road users, in JAX."""

__version__ = "0.1.0"
