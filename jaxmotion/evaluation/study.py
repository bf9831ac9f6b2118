"""The results of several runs on one set of scenes, as means over seeds and comparisons between groups."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmotion.evaluation import seeds
from jaxmotion.evaluation.intervals import Difference
from jaxmotion.evaluation.protocols import PROTOCOLS
from jaxmotion.evaluation.protocols.base import Columns, Protocol
from jaxmotion.evaluation.results import Evaluation
from jaxmotion.evaluation.run_groups import Group


class Result(NamedTuple):
    """The little that a study keeps of one run's Evaluation."""

    summary: dict[str, Any]
    pseudo_values: Columns

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Result":
        return cls(evaluation.summary(), evaluation.pseudo_values)


class Spread(NamedTuple):
    """Of a figure over a group's runs. A single run has no standard deviation."""

    mean: float
    deviation: float | None

    @classmethod
    def of(cls, parts: Sequence[Mapping[str, Any]], key: str) -> "Spread | None":
        """None unless every run's part of a summary has the key."""
        if not all(key in part for part in parts):
            return None
        values = [part[key] for part in parts]
        return cls(float(np.mean(values)), float(np.std(values, ddof=1)) if len(values) > 1 else None)


@dataclasses.dataclass(frozen=True)
class Study:
    """Every group is compared with the first."""

    name: str  # of the scenes
    groups: Sequence[Group]
    results: Sequence[Result]  # of each run

    @property
    def protocol(self) -> Protocol:
        return PROTOCOLS[self.results[0].summary["protocol"]]

    def metrics(self) -> list[str]:
        """The keys that any run has."""
        return list({key: None for result in self.results for key in result.summary["intervals"]})

    def summaries(self, group: Group) -> list[dict[str, Any]]:
        return [self.results[run].summary for run in group.runs]

    def spread(self, group: Group, key: str) -> Spread | None:
        return Spread.of(self.summaries(group), key)

    def difference(self, group: Group, key: str) -> Difference | None:
        """The group's mean less the first group's. None unless all their runs have the metric on the same scenes."""
        first = self.groups[0]
        values = [self.results[run].pseudo_values.get(key, ()) for run in (*group.runs, *first.runs)]
        if not len(values[0]) or len({len(own) for own in values}) > 1:
            return None
        return seeds.compare(np.array(values[: len(group.runs)]), np.array(values[len(group.runs) :]))

    def counts_seeds(self, group: Group) -> bool:
        """Whether this group's comparison can tell how much the seed matters."""
        return len(group.runs) > 1 or len(self.groups[0].runs) > 1
