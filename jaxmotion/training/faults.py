"""The faults that a run trains with, and how rough its tracks are with them."""

import numpy as np
from ml_collections import ConfigDict

from data_pipeline import motion
from data_pipeline.faults import AnyTracker
from data_pipeline.scene import Scenes

_SAMPLE = 256
_QUANTILE = 0.95


def faults_of(config: ConfigDict) -> AnyTracker | None:
    train = config.train
    return AnyTracker(train.faults, train.fault_noise, train.plain_logs) if train.faults or train.plain_logs else None


def training_roughness(config: ConfigDict, scenes: Scenes) -> float | None:
    """Metres of noise that few training scenes exceed, over an evenly spaced sample. None for very short pasts."""
    faults = faults_of(config)
    random = np.random.default_rng(0)
    found = []
    for index in np.linspace(0, len(scenes) - 1, _SAMPLE if faults else min(_SAMPLE, len(scenes))).astype(int).tolist():
        scene = faults(scenes[index], random) if faults else scenes[index]
        found.append(motion.roughness(motion.as_complex(scene.past)))
    return None if np.isnan(found).all() else round(float(np.nanquantile(found, _QUANTILE)), 4)
