"""A Convoy run with worlds and its ONNX export, as release dcecefc wrote them from simulated scenes.

The first validation scene has recorded headings, velocities and sizes, and the second has only positions.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxmotion
from jaxmotion.runs.logs import read_metrics
from tests.helpers import command

STORED = Path(__file__).parents[1] / "stored" / "convoy-dcecefc"
EXPECTED = dict(np.load(STORED / "forecast.npz"))


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def assert_as_released(model, scene, number):
    forecast = model.forecast(scene, "all")
    plan = scene.past[scene.focal, -1] + np.linspace(0.1, 3, 30)[:, None]
    found = {
        "trajectories": forecast.trajectories,
        "probabilities": forecast.probabilities,
        "worlds": forecast.worlds.trajectories,
        "world_probabilities": forecast.worlds.probabilities,
        "given": model.forecast(scene, "all", given={scene.tracks.ids[scene.focal]: plan}).trajectories,
    }
    for name, values in found.items():
        np.testing.assert_allclose(values, EXPECTED[f"{number}.{name}"], atol=1e-3, rtol=0, err_msg=name)
    turns = forecast.worlds.future_headings - EXPECTED[f"{number}.world_headings"]
    np.testing.assert_allclose(np.exp(1j * turns), 1, atol=1e-3)


def test_the_run_forecasts_as_it_did(stored):
    model = jaxmotion.load(stored / "run")
    for number, scene in enumerate(jaxmotion.read_scenes(stored / "store")):
        assert_as_released(model, scene, number)


def test_the_export_forecasts_as_it_did(stored):
    pytest.importorskip("onnxruntime")
    assert_as_released(jaxmotion.load(stored / "export"), jaxmotion.read_scene(stored / "store"), 0)


def test_its_standalone_export_of_version_4_forecasts_as_the_run_did(stored):
    pytest.importorskip("onnxruntime")
    model = jaxmotion.load(STORED.with_name("version-4") / "export")
    for number, scene in enumerate(jaxmotion.read_scenes(stored / "store")):
        assert_as_released(model, scene, number)


@pytest.mark.slow
def test_the_run_resumes_with_the_losses_that_it_would_have_had(stored):
    flags = (STORED / "flags.txt").read_text().split()
    assert command("train", *flags, "--data", stored / "store", "--workdir", stored / "run") == 0
    np.testing.assert_allclose([line["loss"] for line in read_metrics(stored / "run")], EXPECTED["losses"], rtol=1e-4)
