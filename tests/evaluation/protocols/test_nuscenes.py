import dataclasses

import numpy as np
import pytest

from tests.evaluation.traffic import NUSCENES, benchmark, evaluated, lanes_of_cars, shifted

# At K = 1, 5 and 10, from MinADEK, MinFDEK and MissRateTopK of nuscenes-devkit 1.2.0, on `benchmark(NUSCENES, 40)`.
OFFICIAL = {
    "min_ade": [1.379318715, 0.501240178, 0.38597506],
    "min_fde": [2.54643453, 0.925366541, 0.712569376],
    "miss_rate": [0.370833333, 0.129166667, 0.095833333],
}


def test_metrics_equal_the_devkits():
    evaluation = evaluated(*benchmark(NUSCENES, 40))
    found = evaluation.protocol.figures(evaluation.model)
    for name, expected in OFFICIAL.items():
        assert [found[f"{name}_{k}"] for k in (1, 5, 10)] == pytest.approx(expected, abs=1e-8), name


def test_only_half_seconds_count_and_two_metres_at_any_of_them_is_a_miss():
    scene = lanes_of_cars(NUSCENES, [10, 10])
    forecast = shifted(scene, [[(0, 0), (1, 0)], [(0, 0), (1, 0)]])
    forecast.trajectories[0, 0, 3, 0] += 50  # at 0.4 s
    forecast.trajectories[1, 0, 4, 0] += 2  # at 0.5 s
    scene.future[0, 7] = np.nan
    found = evaluated([dataclasses.replace(scene, tracks=dataclasses.replace(scene.tracks))], [forecast]).summary()
    expected = {"actors": 2, "min_ade_1": 1 / 12, "min_fde_1": 0, "miss_rate_1": 0.5, "miss_rate_5": 0}
    assert {key: found[key] for key in expected} == pytest.approx(expected)
