"""Gives a run's official Argoverse metrics for the focal agents, beside constant velocity's.

jaxmotion eval --workdir runs/hivt --data data/av1 --json metrics.json
"""

from collections.abc import Sequence

from jaxmotion import cli


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("eval", __doc__)
    parser.add_run()
    parser.add_data()
    parser.add_split()
    parser.add_json()
    args = parser.parse(argv)

    from data_pipeline import files
    from data_pipeline.store import Store

    scenes = Store(args.data).split(args.split)
    first_host = cli.start_jax()

    from jaxmotion.evaluation.evaluate import evaluate
    from jaxmotion.forecasting import Forecaster
    from jaxmotion.runs import load_run

    run = load_run(args.workdir, args.checkpoint)
    evaluation = evaluate(Forecaster(run.architecture, run.params), scenes)
    if first_host:
        print(evaluation.table(f"{run.architecture.config.model.name}, step {run.step}"))
        if args.json:
            files.write_json(args.json, {**evaluation.summary(), "step": run.step})


if __name__ == "__main__":
    cli.run(main)
