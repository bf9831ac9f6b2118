import collections

import numpy as np
import pytest

from data_pipeline.batching.mixes import Mix, MixedEpochs

PARTS = [[f"a{number}" for number in range(10)], [f"b{number}" for number in range(50)]]


def test_without_weights_an_epoch_has_each_scene_once():
    mix = Mix(PARTS)
    assert [mix[index] for index in mix.draw(seed=3, epoch=7)] == list(mix) == PARTS[0] + PARTS[1]


def test_weights_set_the_shares_and_the_scenes_of_a_part_take_turns():
    mix = Mix(PARTS, (3, 1))
    epochs = [mix.draw(0, epoch) for epoch in range(10)]
    assert all(len(set(drawn)) == 60 for drawn in epochs)  # so that no two get the same augmentation
    assert all(sum(mix[index][0] == "a" for index in drawn) == 45 for drawn in epochs)
    seen = collections.Counter(mix[index] for index in np.concatenate(epochs))
    assert seen == dict.fromkeys(PARTS[0], 45) | dict.fromkeys(PARTS[1], 3)
    assert set(mix.draw(1, 0)) != set(epochs[0])


@pytest.mark.parametrize("seed", range(3))
def test_the_steps_of_an_epoch_hold_its_draw_and_fit_their_shapes_in_any_order(seed):
    mix = Mix(PARTS, (1, 1))
    sizes = np.random.default_rng(seed).integers(1, 40, (60, 2))
    forward, backward = (MixedEpochs(mix, sizes, 8, 2, epochs=5, seed=seed) for _ in range(2))
    steps = [forward[number] for number in range(40)]
    for number in reversed(range(40)):
        np.testing.assert_equal(backward[number], steps[number])
        assert all((sizes[pack % 60].sum(axis=0) <= steps[number].shape).all() for pack in steps[number].packs)
    assert sorted(index for step in steps[24:32] for pack in step.packs for index in pack) == list(mix.draw(seed, 3))
