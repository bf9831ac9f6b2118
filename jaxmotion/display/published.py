"""The papers' own figures at their benchmark's K, from training on the whole dataset."""

from typing import NamedTuple


class Published(NamedTuple):
    dataset: str
    model: str | None  # as in the table of models; None for one that is shown beside any run
    title: str
    figures: tuple[float, ...]  # the protocol's leading metrics in order, as far as the paper gives them
    data: str = "on the whole dataset"


_ALL_PLACES = "on the challenge's cases of all 11 places"
_FIVE_SETS = "the mean over the five test sets"

SECONDS = {"argoverse1": 3, "argoverse2": 6, "interaction": 3, "eth_ucy": 4.8}  # at which the figures were taken
PUBLISHED = (
    Published("argoverse1", "hivt", "HiVT-64, validation", (0.69, 1.03, 0.10)),
    Published("argoverse1", "hivt", "HiVT-128, validation", (0.66, 0.97, 0.09)),
    Published("argoverse1", "hivt_fast", "HiVT-64, validation", (0.69, 1.03, 0.10)),
    Published("argoverse1", "tsgn", "TSGN, validation", (0.636, 0.916, 0.084)),
    Published("argoverse1", "vectornet", "VectorNet by FTGN's authors, validation", (0.81, 1.32, 0.15)),
    Published("argoverse1", "ftgn", "FTGN, validation", (0.73, 1.08, 0.10, 1.68)),
    Published("argoverse1", "heterogcn", "HeteroGCN, test", (0.82, 1.19, 0.12, 1.84)),
    Published("argoverse2", "heterogcn", "HeteroGCN, test", (0.73, 1.37, 0.18, 2.00)),
    Published("interaction", None, "HPNet, validation", (0.174, 0.558), _ALL_PLACES),
    Published("interaction", None, "NTSPNet, validation", (0.166, 0.536), _ALL_PLACES),
    Published("eth_ucy", None, "AgentFormer", (0.23, 0.39), _FIVE_SETS),
    Published("eth_ucy", None, "EqMotion", (0.21, 0.35), _FIVE_SETS),
    Published("eth_ucy", None, "LED", (0.21, 0.33), _FIVE_SETS),
    Published("eth_ucy", None, "SingularTrajectory", (0.21, 0.32), _FIVE_SETS),
    Published("eth_ucy", None, "MoFlow", (0.20, 0.32), _FIVE_SETS),
)
