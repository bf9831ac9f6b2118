"""A tracker's faults, as seeded functions from a Scene to a Scene: docs/trackers.md.

They change the past and the map. Every track stays, is present now if it was, and keeps its true future.
"""

from data_pipeline.faults.any_tracker import AnyTracker
from data_pipeline.faults.kinds import Faults, Perturbed
from data_pipeline.faults.parsing import parse

__all__ = ["AnyTracker", "Faults", "Perturbed", "parse"]
