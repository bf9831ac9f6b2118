"""Many scenes run in shapes that don't depend on them."""

import numpy as np
import pytest

from data_pipeline.batching import buckets
from data_pipeline.readers import simulated
from jaxmotion.inference.packed import Forecaster
from tests.helpers import Network


def shapes_of(forecaster, scenes, monkeypatch):
    """Those of the packs that the network gets."""
    shapes = set()

    def note(batches):
        shapes.update(tuple(rows[0].shape for rows in batch.graph) for batch in batches)
        raise InterruptedError

    monkeypatch.setattr(forecaster, "_run", note)
    with pytest.raises(InterruptedError):
        list(forecaster.forecast(scenes))
    return shapes


def test_other_scenes_of_the_dataset_need_no_other_program(monkeypatch):
    network = Network("hivt_64")
    scenes = list(simulated.dataset(val=60).splits["val"])
    parts = np.split(np.array(scenes, object), [24, 27])

    def forecaster(**options):
        return Forecaster(network.architecture, network.params, **options)

    typical = buckets.typical_size(scenes, network.builder)
    loaded_anew = [shapes_of(forecaster(typical_size=typical), list(part), monkeypatch) for part in parts]
    assert len(set.union(*loaded_anew)) == 1
    imported = forecaster()  # its training scenes are unknown
    assert len(set.union(*(shapes_of(imported, list(part), monkeypatch) for part in parts))) == 1
