"""Waymo Open Motion's `Scenario` records."""

from data_pipeline.readers.waymo.layout import DOWNLOAD
from data_pipeline.readers.waymo.reader import SPEC

__all__ = ["DOWNLOAD", "SPEC"]
