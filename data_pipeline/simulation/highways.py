"""Roads between towns: motorways, slow merges and bends."""

import dataclasses
import itertools

import numpy as np

from data_pipeline.simulation import curves
from data_pipeline.simulation.curves import Line
from data_pipeline.simulation.drawing import Drawing, Street


def motorway(drawing: Drawing) -> None:
    """With a slip road that joins on a lane of its own, and one that leaves."""
    random = drawing.random
    drawing.flow = random.uniform(0.15, 0.4)
    speed = random.uniform(17, 35)
    lanes = int(random.integers(2, 5))
    street = Street(lanes, speed, random.uniform(3.4, 3.9), 3, limit=speed * random.uniform(0.9, 1.2))
    _joining(drawing, street, np.cumsum([0, 220, random.uniform(100, 220), random.uniform(100, 200), 180]), False)


def merge(drawing: Drawing) -> None:
    """Dense traffic that loses a lane, and mostly creeps."""
    random = drawing.random
    drawing.flow = random.uniform(0.14, 0.32)
    lanes = random.choice([1, 2, 3], p=[0.45, 0.45, 0.1])
    street = Street(lanes, random.uniform(5, 14), random.uniform(3.2, 3.9), 3, limit=random.uniform(8, 25))
    marks = np.cumsum([0, 90, random.uniform(25, 70), random.uniform(30, 50), 50])
    last = _joining(drawing, street, marks, random.random() < 0.6)
    if random.random() < 0.7:
        drawing.bottlenecks.append(last)


def bends(drawing: Drawing) -> None:
    """A winding road. SUMO's drivers ignore curves, so each stretch has the speed that its curve allows."""
    random = drawing.random
    drawing.flow = random.uniform(0.1, 0.25)
    top = random.uniform(9, 25)
    along = np.arange(0, 35 * top, 2.0)
    heading = random.uniform(0.3, 0.9) * curves.smooth_noise(random, along, top * random.uniform(2.5, 5))
    line = np.cumsum(2 * np.exp(1j * heading))
    speeds = np.minimum(np.sqrt(random.uniform(1.5, 3) / (abs(np.gradient(heading, along)) + 1e-6)), top)
    street = Street(random.choice([1, 2], p=[0.7, 0.3]), top, random.uniform(3, 3.8), limit=top)
    marks = np.linspace(0, len(line) - 1, 14).astype(int)
    nodes = [drawing.node(line[mark], radius=1.0) for mark in marks]
    for (start, end), (first, last) in zip(itertools.pairwise(nodes), itertools.pairwise(marks), strict=True):
        stretch = slice(first, last + 1)
        drawing.road(start, end, line[stretch], dataclasses.replace(street, speed=speeds[stretch].min()))


def _joining(drawing: Drawing, street: Street, marks: np.ndarray, in_turns: bool) -> str:
    """Four stretches between `marks`, of which the second has the slip road's lane. Gives the last edge."""
    random = drawing.random
    line = curves.bowed(0, marks[-1], *random.normal(0, 0.1, 2))
    parts = [curves.part(line, start, end) for start, end in itertools.pairwise(marks)]
    nodes = [
        drawing.node(parts[0][0]),
        drawing.node(parts[1][0]),
        drawing.node(parts[2][0], "zipper" if in_turns else "priority", random.uniform(6, 14)),
        drawing.node(parts[3][0]),
        drawing.end(parts[3][-1]),
    ]
    for stretch, part in enumerate(parts):
        widened = dataclasses.replace(street, lanes=street.lanes + (stretch == 1))
        last = drawing.edge(nodes[stretch], nodes[stretch + 1], part, widened)

    slip = dataclasses.replace(street, lanes=1, rank=1, speed=street.speed * random.uniform(0.65, 1), traffic=0.7)
    joining = _parting(random, parts[0][::-1], -street.lanes * street.width)[::-1]
    drawing.edge(drawing.end(joining[0]), nodes[1], joining, slip)
    if street.speed > 15:
        leaving = _parting(random, parts[3], (street.lanes - 1) * street.width)
        drawing.edge(nodes[3], drawing.end(leaving[-1]), leaving, slip)
    return last


def _parting(random: np.random.Generator, line: Line, aside: float) -> Line:
    """Starts this far to the right of `line`, and curves further away."""
    along = curves.distances(line)
    away = random.uniform(0.06, 0.2) * along + random.uniform(0, 0.25) * along**2 / along[-1]
    return curves.to_the_right(line, aside + np.copysign(away, aside))
