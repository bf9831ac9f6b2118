"""FTGN for Argoverse 2: `ftgn`, told the types of agents and lanes. Its paper has no figure for this dataset.

jaxmotion train --config ftgn_av2 --data DATA --workdir RUN
"""

from ml_collections import ConfigDict

from . import ftgn


def get_config(variants: str = "") -> ConfigDict:
    config = ftgn.get_config(variants)
    config.graph.types = True
    return config
