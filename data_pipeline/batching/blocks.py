"""The steps in which many scenes are forecast."""

import numpy as np

from data_pipeline.batching import planning
from data_pipeline.batching.loader import Step
from data_pipeline.batching.planning import Budgets, Sizes


def in_blocks(sizes: Sizes, budgets: Budgets, pack_scenes: int, packs_per_step: int) -> list[list[Step]]:
    """Steps that see each scene once. Each block covers a run of consecutive scenes, so results can stream."""
    count = -(-len(sizes) // max(1024, 8 * pack_scenes * packs_per_step))
    blocks = []
    for scenes in np.array_split(np.arange(len(sizes)), count):
        plan = planning.plan_inference(sizes[scenes], budgets, packs_per_step)
        blocks.append([Step([scenes[pack] for pack in plan.packs(s)], plan.shape(s)) for s in range(plan.steps)])
    return blocks
