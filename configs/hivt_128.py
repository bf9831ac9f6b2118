"""HiVT-128 with its authors' recipe. It has the variants of `hivt_64`.

    jaxmotion train --config hivt_128 --data DATA --workdir RUN

Published, on Argoverse 1 validation: minADE 0.66, minFDE 0.97, miss rate 0.09.
"""

from ml_collections import ConfigDict

from . import hivt_64


def get_config(variants: str = "") -> ConfigDict:
    config = hivt_64.get_config(variants)
    config.model.width = 128
    return config
