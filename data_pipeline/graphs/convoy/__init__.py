"""Convoy's graph: a row for each agent, with a fixed number of neighbours and of map pieces, in its own frame."""

from data_pipeline.graphs.convoy.builder import ConvoyGraphBuilder
from data_pipeline.graphs.convoy.schema import ConvoyGraph, Targets

__all__ = ["ConvoyGraph", "ConvoyGraphBuilder", "Targets"]
