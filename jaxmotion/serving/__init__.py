"""Exports: a run as StableHLO, which forecasts without the models' code."""
