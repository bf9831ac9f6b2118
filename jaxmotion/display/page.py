"""The report: fills `page.html` with runs' metrics, curves, slices, calibration and scenes."""

import importlib.resources
from collections.abc import Sequence
from typing import Any, NamedTuple

from data_pipeline.scene import Scenes
from data_pipeline.system import files
from jaxmotion.display import charts, console, templates
from jaxmotion.display.page_pictures import chosen_pictures
from jaxmotion.display.published import PUBLISHED, SECONDS
from jaxmotion.display.study_tables import spread_text
from jaxmotion.evaluation.results import Evaluation
from jaxmotion.evaluation.run_groups import Group, folder_names
from jaxmotion.evaluation.study import Result, Spread, Study
from jaxmotion.inference.predictor import Predictor
from jaxmotion.runs.logs import read_metrics


class Entry(NamedTuple):
    """One run of a report."""

    folder: str
    predictor: Predictor
    evaluation: Evaluation


def write_report(
    path: files.PathLike, entries: Sequence[Entry], groups: Sequence[Group], scenes: Scenes, split: str
) -> None:
    """A group's runs share a colour and a row of each table. The scenes show its first run's forecasts."""
    protocol = entries[0].evaluation.protocol
    spec = scenes[0].spec
    study = Study(split, groups, [Result.of(entry.evaluation) for entry in entries])
    first = study.results[0].summary
    names = folder_names([entry.folder for entry in entries])
    colours = {run: charts.colour(number) for number, group in enumerate(groups) for run in group.runs}
    runs: list[dict[str, Any]] = [
        {"name": names[run], "colour": colours[run], "summary": result.summary}
        for run, result in enumerate(study.results)
    ]
    rows = [
        {
            "name": group.name if group.runs[1:] else names[group.runs[0]],
            "about": ", ".join(names[run] for run in group.runs) if group.runs[1:] else _about(group, entries),
            "colour": colours[group.runs[0]],
            "group": group,
            "counts_seeds": study.counts_seeds(group),
            "summaries": study.summaries(group),
            "first_run": runs[group.runs[0]],
        }
        for group in groups
    ]
    models = {None, *(member.model for entry in entries for member in entry.predictor.members)}
    published = PUBLISHED if first["horizon"] == SECONDS.get(spec.name) and "perturb" not in first else ()
    logs = [(colours[run], read_metrics(entry.folder)) for run, entry in enumerate(entries)]
    curves = {
        "loss": "training loss",
        f"val_{protocol.criterion}": f"validation {protocol.title(protocol.criterion)} (m)",
    }
    summaries = [(run["colour"], run["summary"]) for run in runs]
    calibrations = [(colour, summary["calibration"]) for colour, summary in summaries if "calibration" in summary]
    shown = [entries[group.runs[0]] for group in groups]
    templates.write_page(
        path,
        "page.html",
        script=(importlib.resources.files("jaxmotion.display") / "slider.js").read_text("utf-8"),
        study=study,
        runs=runs,
        rows=rows,
        spec=spec,
        protocol=protocol,
        console=console,
        spread=lambda parts, key: spread_text(Spread.of(parts, key)),
        general={title: key for run in runs for title, key in console.general_titles(run["summary"]).items()},
        published={row.title: row for row in published if row.dataset == spec.name and row.model in models},
        curves={title: chart for key, title in curves.items() if (chart := charts.curve(logs, key, title))},
        by_horizon=charts.by_horizon(summaries),
        reliability=calibrations and charts.reliability(calibrations),
        pictures=chosen_pictures(scenes, [entry.predictor for entry in shown], [entry.evaluation for entry in shown]),
    )


def _about(group: Group, entries: Sequence[Entry]) -> str:
    """Of a single run: its model and step, and what sets it apart."""
    predictor = entries[group.runs[0]].predictor
    return predictor.name if group.name in predictor.name else f"{group.name}; {predictor.name}"
