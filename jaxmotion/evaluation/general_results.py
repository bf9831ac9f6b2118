"""Sums up the metrics that every dataset gets, and sets the Kalman filter beside them."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from data_pipeline.graphs import geometry
from jaxmotion.evaluation import intervals, kalman, slices
from jaxmotion.evaluation.general import TITLES
from jaxmotion.evaluation.protocols.base import Columns, Row


@dataclasses.dataclass
class GeneralResults:
    """A figure is the mean over all scored agents that have a value."""

    measures: Columns  # of `general.measure`
    own: Columns  # of the plugins' metrics
    filter_inputs: Columns
    scene_of_actor: Int[np.ndarray, "actors"]
    blocks: Int[np.ndarray, "scenes"]
    step_seconds: float
    seconds: Float[np.ndarray, "marks"]

    @functools.cached_property
    def columns(self) -> Columns:
        """A value for each actor, of each metric that any actor has. One that goes by time is taken at the end."""
        ours = {key: own if own.ndim == 1 else own[:, -1] for key, own in self.measures.items() if key in TITLES}
        return {key: values for key, values in (ours | self.own).items() if not np.isnan(values).all()}

    def figures(self) -> Row:
        return {key: float(np.nanmean(values)) for key, values in self.columns.items()}

    @functools.cached_property
    def pseudo_values(self) -> Columns:
        return {key: self._pseudo_values(values) for key, values in self.columns.items()}

    def intervals(self) -> dict[str, intervals.Interval | None]:
        """A likelihood, and a plugin's metric, may be below zero."""
        signed = {"nll", *self.own}
        return {
            key: intervals.interval(values) if key in signed else intervals.metric_interval(key, values)
            for key, values in self.pseudo_values.items()
        }

    def by_scene(self) -> Columns:
        columns = self.columns | {"kalman_filter_fde": self._filter_errors[:, -1]}
        return {key: group_means(values, self.scene_of_actor) for key, values in columns.items()}

    def kalman_filter(self) -> dict[str, Any]:
        """Its final error, with the interval, and the setting that it was tuned to."""
        errors = self._filter_errors[:, -1]
        if np.isnan(errors).all():
            return {}
        bounds = {"likeliest_fde": intervals.metric_interval("likeliest_fde", self._pseudo_values(errors))}
        return {"likeliest_fde": float(np.nanmean(errors)), "intervals": bounds, **self._setting._asdict()}

    def by_horizon(self) -> list[dict[str, Any]]:
        """For each marked step that has any truth: the errors, and what the regions hold and cover."""
        timed = {key: values for key, values in self.measures.items() if values.ndim == 2}
        timed["kalman_filter_fde"] = self._filter_errors
        horizons = []
        for mark in np.flatnonzero(~np.isnan(self._filter_errors).all(axis=0)):
            own: dict[str, Any] = {key: float(np.nanmean(values[:, mark])) for key, values in timed.items()}
            if "region_coverage" in own:
                radius = np.nanquantile(self._filter_errors[:, mark], own["region_coverage"])
                own["kalman_filter_area"] = float(np.pi * radius**2)
            bounds = intervals.of_each({key: self._pseudo_values(values[:, mark]) for key, values in timed.items()})
            horizons.append({"seconds": float(self.seconds[mark]), **own, "intervals": bounds})
        return horizons

    def difficulties(self, whole_scenes: bool) -> list[str]:
        """A label for each actor or for each scene, by the rank of the filter's final error."""
        errors = self._filter_errors[:, -1]
        return slices.difficulties(group_means(errors, self.scene_of_actor) if whole_scenes else errors)

    @functools.cached_property
    def _setting(self) -> kalman.Setting:
        pasts, truth = (geometry.as_complex(self.filter_inputs[name]) for name in ("past", "truth"))
        return kalman.tuned(pasts, self.step_seconds, truth, self.seconds)

    @functools.cached_property
    def _filter_errors(self) -> Float[np.ndarray, "actors marks"]:
        pasts, truth = (geometry.as_complex(self.filter_inputs[name]) for name in ("past", "truth"))
        return np.abs(kalman.predicted(pasts, self.step_seconds, self._setting, self.seconds) - truth)

    def _pseudo_values(self, values: Float[np.ndarray, "actors"]) -> np.ndarray:
        blocks = self.blocks[self.scene_of_actor]
        sums, counts = np.bincount(blocks, np.nan_to_num(values)), np.bincount(blocks, ~np.isnan(values))
        return intervals.pseudo_values_of_ratio(sums, counts)


def group_means(values: Float[np.ndarray, "rows"], groups: Int[np.ndarray, "rows"]) -> Float[np.ndarray, "groups"]:
    """NaN values are left out, and a group that has no other gets NaN."""
    counts = np.bincount(groups, ~np.isnan(values))
    return np.bincount(groups, np.nan_to_num(values)) / np.where(counts, counts, np.nan)
