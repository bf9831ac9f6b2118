"""Metrics, and files of forecasts."""
