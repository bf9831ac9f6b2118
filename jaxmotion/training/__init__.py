"""Hosts and devices, the step, the loop, and what a run writes."""
