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

    from jaxmotion.ensemble import Ensemble
    from jaxmotion.evaluation.evaluate import evaluate

    ensemble = Ensemble(args.workdir, args.checkpoint)
    evaluation = evaluate(ensemble, scenes)
    if first_host:
        print(evaluation.table(ensemble.name))
        if args.json:
            steps = [run.step for run in ensemble.runs]
            files.write_json(args.json, {**evaluation.summary(), "step": steps[0], "steps": steps})


if __name__ == "__main__":
    cli.run(main)
