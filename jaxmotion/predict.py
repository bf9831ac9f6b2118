"""Writes a run's forecasts, in the map frame, with a row for each track and mode.

jaxmotion predict --workdir runs/hivt ~/argoverse1/test_obs --agents all --out forecasts.parquet
"""

from collections.abc import Sequence

from jaxmotion import cli


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("predict", __doc__)
    parser.add_run()
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="scene files, folders of them, or one store")
    parser.add_maps()
    parser.add_split()
    parser.add_agents()
    parser.add_argument("--out", required=True, metavar="FILE", help="a .parquet file")
    args = parser.parse(argv)

    from data_pipeline import files
    from data_pipeline.inputs import open_inputs
    from jaxmotion.evaluation import forecast_files

    files.output_format(args.out, forecast_files.WRITERS)
    scenes = open_inputs(args.inputs, args.maps, args.split)
    first_host = cli.start_jax()

    from jaxmotion.ensemble import Ensemble

    ensemble = Ensemble(args.workdir, args.checkpoint)
    forecasts = ensemble.map(scenes, lambda scene, forecast: forecast.select(scene, args.agents), args.agents)
    if first_host:
        forecast_files.write_forecasts(args.out, forecasts)
        print(f"Wrote forecasts for {len(scenes):,} scene(s) to {args.out}.")
    for _ in forecasts:  # the other hosts do their share
        pass


if __name__ == "__main__":
    cli.run(main)
