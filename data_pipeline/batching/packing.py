"""Several graphs in one pack of fixed shape."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from data_pipeline.graphs.base import Graph, Reference


def graph_size(graph: Graph) -> Int[np.ndarray, "sets"]:
    """The rows of each set."""
    return np.array([len(rows[0]) for rows in graph], np.int32)


def pack_graphs(
    packs: Sequence[Sequence[Graph]],
    budgets: Int[np.ndarray, "sets"],
    references: Mapping[tuple[str, str], Reference],
    like: Graph,
) -> Graph:
    """Joins the graphs of each pack, pads each set to its budget, and stacks the packs.

    `like` is any graph of the same builder. It gives the shapes, since a pack may be empty.
    """
    names = like._fields
    starts = [np.cumsum([np.zeros(len(names), int), *map(graph_size, pack)], axis=0) for pack in packs]

    def join(number: int, field: str, example: np.ndarray) -> np.ndarray:
        joined = np.zeros((len(packs), budgets[number], *example.shape[1:]), example.dtype)
        reference = references.get((names[number], field))
        for rows, pack, start in zip(joined, packs, starts, strict=True):
            used = start[-1, number]
            if pack:
                np.concatenate([getattr(graph[number], field) for graph in pack], out=rows[:used], casting="unsafe")
            if reference:
                into = names.index(reference.into)
                shifts = (start[:-1, into] * reference.stride).repeat(np.diff(start[:, number]))
                rows[:used].T[...] += shifts.astype(rows.dtype)
                # Padding points at the last row, so that ascending numbers stay ascending.
                rows[used:] = budgets[into] * reference.stride - 1
        return joined

    def join_set(number: int, rows: Graph) -> Graph:
        fields = {name: value for name, value in rows._asdict().items() if value is not None}
        return rows._replace(**{name: join(number, name, value) for name, value in fields.items()})

    return type(like)(*(join_set(number, rows) for number, rows in enumerate(like)))
