"""HiVT-64 for Argoverse 2: `hivt_64`, told the types of agents and lanes. Its paper has no figure for this dataset.

jaxmotion train --config hivt_64_av2 --data DATA --workdir RUN
"""

from ml_collections import ConfigDict

from . import hivt_64


def get_config(variants: str = "") -> ConfigDict:
    config = hivt_64.get_config(variants)
    config.graph.types = True
    config.train.pack_size = 4  # a scene has several times the edges of an Argoverse 1 scene
    return config
