"""FTGN and VectorNet from a Scene to forecasts: one scene at a time, with dense masks."""

import itertools

import numpy as np

from tests.twins import blocks
from tests.twins.blocks import hidden, linear


def skip_mlp(p, *parts):
    x = np.hstack(parts)
    return linear(p["output"], np.hstack([x, hidden(p["hidden"], x)]))


def attention(p, queries, x, heads, mask=None):
    q, k, v = (np.split(linear(p[name], y), heads, 1) for name, y in (("query", queries), ("key", x), ("value", x)))
    mask = np.ones((len(queries), len(x)), bool) if mask is None else mask
    logits = [np.where(mask, a @ b.T / np.sqrt(a.shape[1]), -1e300) for a, b in zip(q, k, strict=True)]
    return np.hstack([blocks.softmax(a.T).T @ c for a, c in zip(logits, v, strict=True)])


def polyline(layers, x):
    for layer in layers.values():
        x = hidden(layer, x)
        x = np.hstack([x, [np.delete(x, row, 0).max(axis=0, initial=0) for row in range(len(x))]])
    return x.max(axis=0) / np.linalg.norm(x.max(axis=0))


class Polylines:
    def __init__(self, scene, config):
        origin, turn = blocks.focal_frame(scene)
        rows = [row for row, track in enumerate(scene.past) if (~np.isnan(track[:, 0])).sum() > 1]
        self.tracks, self.focal = (scene.past[rows] - origin) @ turn, rows.index(scene.focal)
        self.times, unit = scene.timestamps - scene.timestamps[0], config.model.input_unit
        self.lanes, self.vectors = [], []
        for row, track in zip(rows, self.tracks / unit, strict=True):
            steps = itertools.pairwise(np.flatnonzero(~np.isnan(track[:, 0])))
            role = [row == scene.ego, row == scene.focal, row not in (scene.ego, scene.focal)]
            vectors = [[*track[s], *track[t], self.times[t], n, *role] for n, (s, t) in enumerate(steps, 1)]
            self.vectors.append(np.pad(vectors, ((0, 0), (0, 11))))
        seen = self.tracks[~np.isnan(self.tracks[..., 0])]
        for line, (inside, side, control, _) in zip(
            scene.lanes.centrelines.split(), scene.lanes.attributes, strict=True
        ):
            line = (line - origin) @ turn
            in_box = ((seen >= line.min(axis=0) - 50) & (seen <= line.max(axis=0) + 50)).all(axis=1)
            if (in_box if config.graph.lanes_of_all else np.linalg.norm(line, axis=1) < 50).any():
                self.lanes.append(line)
                p = np.vstack([2 * line[0] - line[1], line]) / unit
                kind = [1 if control else -1, [0, -1, 1][side], 1 if inside else -1]
                vectors = [[*p[n], *p[n + 1], *p[n - 1], 1, n, *kind] for n in range(1, len(line))]
                self.vectors.append(np.pad(vectors, ((0, 0), (9, 0))))

    def edges(self, steps):
        mask = np.zeros((len(self.vectors),) * 2, bool)
        for t, (i, track) in itertools.product(steps, enumerate(self.tracks)):
            mask[self.focal, i] |= not np.isnan(track[t, 0] + self.tracks[self.focal, t, 0])
            mask[i, len(self.tracks) :] |= np.array(
                [(np.linalg.norm(line - track[t], axis=1) < 2).any() for line in self.lanes], bool
            )
        return mask | mask.T


def summary(p, x, heads):
    x = hidden(p["first"], x)
    for layer, norm in zip(p["layers"].values(), p["norms"].values(), strict=True):
        x = blocks.layer_norm(norm, x + blocks.relu(attention(layer, x, x, heads)))
    return x.max(axis=0)


def encode_goal(p, goal, focal, x):
    agent, point = skip_mlp(p["agent"], focal), hidden(p["first"], goal)
    for layer in p["layers"].values():
        point = hidden(layer, np.hstack([point, agent]))
    return np.hstack([skip_mlp(p["merge"], point, attention(p["attention"], point[None], x, 1)[0], focal), goal])


def with_goals(p, focal, context, x, ramp):
    sources, proposals = p["propose"], []
    if "from_map" in sources:
        proposals += list(skip_mlp(sources["from_map"], skip_mlp(sources["map_feature"], *context)))
    if "from_agent" in sources:
        proposals += list(skip_mlp(sources["from_agent"], focal))
    for goal in np.reshape(proposals, (6, 2)):
        goal = goal + skip_mlp(p["refine"], encode_goal(p["encode"], goal, focal, x))
        encoded = encode_goal(p["encode"], goal, focal, x)
        way = skip_mlp(p["complete"], encoded, focal).reshape(29, 2) + (goal if ramp[0] != ramp[1] else 0)
        yield np.vstack([way, goal]) * ramp, skip_mlp(p["score"], encoded)[0]


def directly(p, feature, ramp):
    outputs = skip_mlp(p["mlp"], feature)
    return zip(outputs[6:].reshape(6, 30, 2) * ramp, outputs[:6], strict=True)


def modes(p, model, lines):
    ramp = np.arange(1, 31)[:, None] * model.output_ramp if model.output_ramp else np.ones((30, 1))
    x = np.array([polyline(p["backbone"]["layers"], vectors) for vectors in lines.vectors])
    x *= np.sqrt(model.width) if model.self_gain else 1
    static = attention(p["backbone"]["global_graph"], x, x, model.heads)
    if model.name == "vectornet":
        return directly(p["decoder"], static[lines.focal], ramp)

    x, agents, graph = static.copy(), len(lines.tracks), p["temporal_graph"]
    scene = [summary(p["scene_memory"], x, model.heads)] if model.scene_memory else []
    sequence = [np.zeros(model.width)] if model.sequential_memory else []
    for t in range(0, 20, 2):
        x[:agents] += skip_mlp(
            graph["with_time"], x[:agents] + np.cos(graph["frequencies"] * lines.times[t] + graph["phases"])
        )
        mask = lines.edges([t, t + 1])
        x = np.where(mask.any(axis=1)[:, None], attention(graph["attention"], x, x, model.heads, mask), x)
        sequence = [blocks.gru(p["sequential_memory"], x[lines.focal], state) for state in sequence]
        scene = [blocks.gru(p["scene_memory"]["gru"], summary(p["scene_memory"], x, model.heads), h) for h in scene]
    focal = skip_mlp(p["fuse"], x[lines.focal], static[lines.focal], *scene, *sequence)[None]
    focal = np.hstack([focal, attention(p["to_nodes"], focal, x, 1), attention(p["to_lanes"], focal, x[agents:], 1)])[0]
    if not model.goals:
        return directly(p["direct_decoder"], focal, ramp)
    return with_goals(p["goal_decoder"], focal, [*scene, x[agents:].max(axis=0)], x, ramp)


def forecast(p, config, scene):
    origin, turn = blocks.focal_frame(scene)
    paths, scores = map(np.array, zip(*modes(p, config.model, Polylines(scene, config)), strict=True))
    return {scene.tracks.ids[scene.focal]: (paths @ turn.T + origin, scores / config.model.temperature)}
