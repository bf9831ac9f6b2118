"""TSGN for Argoverse 2: `tsgn`, told the types of agents and lanes. Its paper has no figure for this dataset.

jaxmotion train --config tsgn_av2 --data DATA --workdir RUN
"""

from ml_collections import ConfigDict

from . import tsgn


def get_config(variants: str = "") -> ConfigDict:
    config = tsgn.get_config(variants)
    config.graph.types = True
    config.train.pack_size = 2  # a scene has several times the edges of an Argoverse 1 scene
    return config
