"""The random mix of faults that training uses."""

import dataclasses

import numpy as np

from data_pipeline.faults.kinds import Faults
from data_pipeline.scene import Scene


@dataclasses.dataclass(frozen=True)
class AnyTracker:
    """For training: gives a share of the scenes the faults of a tracker that is drawn at random."""

    share: float
    most_noise: float  # metres
    plain_logs: float = 0.0  # the share of scenes that become a log of positions alone, on an uneven or a slow clock

    def __call__(self, scene: Scene, random: np.random.Generator) -> Scene:
        if self.plain_logs and random.random() < self.plain_logs:
            return self._plain_log(scene, random)(scene, random)
        if random.random() >= self.share:
            return scene
        return self.draw(len(scene.tracks.ids), scene.spec.observed_steps, random)(scene, random)

    def _plain_log(self, scene: Scene, random: np.random.Generator) -> Faults:
        """Its noise is like that of Argoverse 1's training split. Scenes without a map mostly get a low frame rate."""
        slow = random.random() < (0.1 if len(scene.lanes.ids) else 0.7)
        each = random.uniform(0.3, 1.7, (3, len(scene.tracks.ids), 1))
        noise, drift, jitter = each / 10 ** random.random((3, 1, 1))
        return Faults(
            noise=noise * self.most_noise * (0.1 if slow else 0.15),
            drift=drift * self.most_noise * (0.1 if slow else 0.35),
            outliers=noise * self.most_noise * 0.06 * (not slow),
            jitter=jitter * (0.04 if slow else 0.09),
            sparse=int(random.integers(2, 6)) if slow else 0,
            no_velocities=True,
            no_headings=True,
            no_sizes=True,
            no_types=random.random() < (0.3 if slow else 0.75),
            no_lights=True,
        )

    def draw(self, tracks: int, steps: int, random: np.random.Generator) -> Faults:
        """Some faults hit every track alike, and others single tracks."""

        def happens(probability: float) -> bool:
            return bool(random.random() < probability)

        def size(probability: float, most: float) -> np.ndarray:
            """Even on a log scale, over a factor of 25. A scene's tracks differ a little."""
            return happens(probability) * most / 25 ** random.random() * random.uniform(0.6, 1.4, (tracks, 1))

        def frames(all_tracks: float, each_track: float, most: int) -> np.ndarray:
            """Mostly few, and 0 for a track that is spared."""
            hit = happens(all_tracks) | (random.random((tracks, 1)) < each_track)
            return hit * np.floor((most + 1) ** random.random((tracks, 1)) + 0.5).clip(1, most)

        velocities = random.random()
        return Faults(
            noise=size(0.65, self.most_noise),
            drift=size(0.25, self.most_noise),
            outliers=size(0.12, self.most_noise / 2),
            dropped=happens(0.2) * random.uniform(0, 0.5),
            missed=frames(0.08, 0.04, max(steps // 2, 1)),
            coasted=frames(0, 0.03, max(steps // 3, 1)),
            seen=frames(0.08, 0.06, steps),
            flipped=happens(0.12) * random.uniform(0, 0.4),
            velocity_lag=random.uniform(0.1, 1.0) if velocities < 0.12 else 0.0,
            no_velocities=velocities < 0.85,
            no_headings=happens(0.25),
            no_sizes=happens(0.35),
            no_types=happens(0.25),
            no_lights=happens(0.3),
            map_shift=happens(0.1) * random.uniform(0, 1.5),
            map_thinned=happens(0.07) * random.uniform(0, 0.5),
            no_map=happens(0.08),
        )
