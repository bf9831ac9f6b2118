"""Flax modules that the models share."""
