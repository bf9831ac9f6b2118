"""What a dataset changes in the config of any of our models, by the name in its spec, or else by its protocol.

A value is taken if the config has the field, no variant has changed it, and no override has set it. The number of
modes comes from the dataset's protocol.
"""

from .common import Variants

# Benchmarks that score many agents of a scene alike, standing ones too.
_MANY_SCORED = {"graph.focal_weight": 1.0, "graph.train_scored": True, "graph.least_travel": 0.0}

DEFAULTS: Variants = {
    "interaction": {**_MANY_SCORED, "graph.types": True},
    "eth_ucy": {
        **_MANY_SCORED,
        # Eight steps at a walking pace, and no map.
        "graph.patch_steps": 2,
        "graph.snapshot_steps": 2,
        "graph.heading_distance": 0.5,
        "graph.shift_deviation": 0.02,
        "graph.lanes": 0,
        "model.unit": 2.0,
    },
    "waymo": {**_MANY_SCORED, "graph.types": True, "train.pack_size": 2},  # scenes are several times Argoverse 1's
}
