"""No command writes to what it reads, and none passes over a flag in silence."""

import errno
import importlib
import os
import shutil
from pathlib import Path

import pytest

import jaxmotion
from data_pipeline.errors import InputError
from jaxmotion import cli
from jaxmotion.__main__ import COMMANDS
from tests.helpers import ROOT, command, write_tables


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, scenes):
    """The working folder, with `run`, `store`, `export` and `raw/tracks.csv`."""
    shutil.copytree(ROOT / "tests/stored/version-1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("raw", "links"):
        Path(name).mkdir()
    write_tables(Path("raw"), scenes[0])
    Path("links/t.csv").symlink_to("../raw/tracks.csv")
    Path("alias").symlink_to("raw")
    os.link("raw/tracks.csv", "hard.csv")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "predict --workdir run raw/tracks.csv --out raw/tracks.csv",
        "predict --workdir run raw/tracks.csv --out=~/store/../alias/tracks.csv",
        "predict --workdir run raw/tracks.csv --out hard.csv",
        "predict --workdir run raw/tracks.csv --lanes raw/lanes.csv --out raw/lanes.csv",
        "predict --workdir run links/t.csv --out raw/tracks.csv",
        "predict --workdir run links --out raw/tracks.csv",
        "predict --workdir run links --out links/t.csv",
        "predict --workdir run alias --out raw/new/forecasts.csv",
        "predict --workdir run --stream raw/tracks.csv --out raw/tracks.csv",
        "predict --workdir run --stream --out run/metrics.jsonl",
        "score raw/tracks.csv --data store --per-scene raw/tracks.csv",
        "eval --workdir run --data store --json run/run.json",
        "eval --workdir run --data store --json run/checkpoints/00000001/checkpoint.json",
        "eval --workdir run --data store --json export/export.json",
        "eval --workdir run --data store --json store/figures.json",
        "eval --workdir run --data store --json a.csv --per-scene ./a.csv",
        "export --workdir export --out export/",
        "bench --config convoy --data store --json store/features.json",
        "train --config convoy --data store --workdir store/run",
        "prepare . --data raw/store",
        "prepare raw --data raw/val",
    ],
)
def test_an_output_in_an_input_is_refused_and_nothing_changes(line, capsys):
    before = contents()
    assert command(*line.split()) == 2
    assert "output" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize(
    "line",
    [
        "eval --workdir run --data store --json run/figures.json --per-scene run/scenes.csv",
        "export --workdir run --out run/export",
        "predict --workdir run raw/tracks.csv --split raw --out raw/forecasts.csv",
        "prepare raw --data raw/stores/first",
        "train --config raw --data run/data --workdir run",
        "train --config raw --data store --workdir raw/run",
        "train --config raw --data store --workdir checkpoints/first",
    ],
)
def test_an_output_beside_an_input_is_allowed(line, monkeypatch):
    def guard(*arguments):
        real_guard(*arguments)
        raise SystemExit("allowed")

    Path("run.json").write_text("{}")  # the user's own
    real_guard = cli.paths.guard
    monkeypatch.setattr(cli.paths, "guard", guard)
    assert command(*line.split()) == "allowed"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_passes_the_guard(name, monkeypatch):
    def parse(parser, _):
        raise SystemExit({action.dest for action in parser._actions} >= set(parser._writes))

    monkeypatch.setattr(cli.Parser, "parse", parse)
    with pytest.raises(SystemExit, match="True"):
        importlib.import_module(f"jaxmotion.{name}").main([])


def test_the_python_api_keeps_its_inputs_too(raw):
    with pytest.raises(InputError, match="lies in the input"):
        jaxmotion.write_store(jaxmotion.read_scenes("store"), "store/copy")
    with pytest.raises(InputError, match="lies in the input"):
        jaxmotion.fit("convoy", "store", "store/run")
    with pytest.raises(InputError, match="is the input"):
        jaxmotion.evaluate("run", jaxmotion.read_scenes(raw / "val"), per_scene=raw / "val/data/1.csv")


def test_a_second_value_of_a_flag_gets_a_warning(capsys):
    line = "bench --config convoy --data a --data=b --json c --json c --config.seed=1 --config.seed 2"
    assert command(*line.split()) == 2
    first, second, last = capsys.readouterr().err.splitlines()
    assert first == "warning: --config.seed takes one value, so 2 replaces 1."
    assert second == "warning: --data takes one value, so b replaces a."
    assert last.startswith("error: b does not exist")


def test_a_field_without_a_value_does_not_swallow_the_next_flag(capsys):
    assert command("train", "--config", "convoy", "--config.init_from", "--data=store", "--workdir=new") == 2
    assert "--config.init_from needs a value" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "status", "remedy"),
    [
        (OSError(errno.EMFILE, "Too many open files"), 2, "ulimit -n"),
        (RuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes."), 1, "train.pack_size"),
        (RuntimeError("Unable to initialize backend 'cuda': no driver"), 2, "[cuda]"),
    ],
)
def test_a_limit_of_the_machine_is_named_with_its_remedy(error, status, remedy, capsys):
    def main(_):
        raise error

    with pytest.raises(SystemExit, match=str(status)):
        cli.run(main)
    assert remedy in capsys.readouterr().err
