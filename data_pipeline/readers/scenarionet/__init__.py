"""ScenarioNet, the form in which MetaDrive's and UniTraj's users keep Waymo, nuScenes, nuPlan and Argoverse 2."""

from data_pipeline.readers.scenarionet.layout import DOWNLOAD, Reader

__all__ = ["DOWNLOAD", "Reader"]
