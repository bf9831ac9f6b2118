"""One run or several, loaded and ready to forecast. The commands all start here."""

from collections.abc import Callable, Iterator, Sequence

from data_pipeline import files
from data_pipeline.errors import InputError
from data_pipeline.scene import Scene, Scenes
from jaxmotion.evaluation.clustering import merge
from jaxmotion.forecast import Forecast
from jaxmotion.forecasting import Forecaster, Result
from jaxmotion.runs import load_run


class Ensemble:
    """An ensemble of one run gives that run's forecasts, with all that its model adds to them."""

    def __init__(self, workdirs: Sequence[files.PathLike], checkpoint: str = "best"):
        self.runs = [load_run(workdir, checkpoint) for workdir in workdirs]
        for workdir, run in zip(workdirs, self.runs, strict=True):
            if (spec := run.architecture.spec) != (first := self.runs[0].architecture.spec):
                raise InputError(
                    f"{workdirs[0]} was trained on {first}, and {workdir} on {spec}. "
                    "An ensemble needs runs of one dataset."
                )
        self.members = [Forecaster(run.architecture, run.params) for run in self.runs]

    @property
    def name(self) -> str:
        names = [run.architecture.config.model.name for run in self.runs]
        return " + ".join(names) if len(names) > 1 else f"{names[0]}, step {self.runs[0].step}"

    def forecast_one(self, scene: Scene, agents: str = "all") -> Forecast:
        forecasts = [member.forecast_one(scene, agents) for member in self.members]
        return merge(forecasts) if len(forecasts) > 1 else forecasts[0]

    def map(self, scenes: Scenes, keep: Callable[[Scene, Forecast], Result], agents: str = "all") -> Iterator[Result]:
        """As `Forecaster.map`."""
        if len(self.members) == 1:
            return self.members[0].map(scenes, keep, agents)
        together = zip(*(member.forecast(scenes, agents) for member in self.members), strict=True)
        return (keep(scenes[n], merge([f.select(scenes[n], agents) for f in fs])) for n, fs in enumerate(together))
