"""Lanelets whose borders don't enclose a lane, so that no centreline of theirs can be trusted."""

import numpy as np

from data_pipeline.graphs import geometry
from data_pipeline.readers.lane_shapes import cross
from data_pipeline.readers.lanelet2.centrelines import Border
from data_pipeline.readers.lanelet2.lanelets import Lanelet

_MOST_NODES = 200  # of a border, since all pairs of segments are compared
_SLIP = 0.8  # metres by which a border may step back without harm, or a tenth of its length if that is less
_SHARPEST = np.radians(120)


def is_degenerate(lanelet: Lanelet) -> bool:
    """Whether its borders cross, turn back on themselves, or don't lie on one side of each other."""
    left, right = (_thinned(way.points) for way in (lanelet.left, lanelet.right))
    if _turns_back(left) or _turns_back(right) or _side(left, of=right) < 0 or _side(right, of=left) > 0:
        return True
    starts = np.append(left[:-1], right[:-1])
    vectors = np.append(np.diff(left), np.diff(right))
    return np.array_equal(left, right) or bool(cross(starts[:, None], vectors[:, None], starts, vectors).any())


def _thinned(points: np.ndarray) -> Border:
    nodes = geometry.as_complex(points)
    length = abs(np.diff(nodes)).sum()
    spacing = max(min(_SLIP, length / 10), length / _MOST_NODES)
    kept = [nodes[0]]
    for node in nodes[1:]:
        if abs(node - kept[-1]) > spacing:
            kept.append(node)
    return np.array(kept if len(kept) > 1 else nodes[[0, -1]])


def _turns_back(border: Border) -> bool:
    vectors = np.diff(border)
    return bool((abs(np.angle(vectors[1:] / vectors[:-1])) > _SHARPEST).any())


def _side(border: Border, of: Border) -> float:
    """Above 0 if the border's middle lies to the left of the other's nearest segment, and below 0 to its right."""
    offsets = (border[len(border) // 2] if len(border) > 2 else border.mean()) - of[:-1]
    vectors = np.diff(of)
    projected = offsets * vectors.conj()
    along = np.clip(projected.real / np.maximum(abs(vectors) ** 2, 1e-12), 0, 1)
    return float(projected.imag[abs(offsets - along * vectors).argmin()])
