import types

import jax
import numpy as np
import optax
import pytest

from jaxmotion.models.weights import by_name
from jaxmotion.runs.config import load_config
from jaxmotion.training.groups import Groups
from jaxmotion.training.optimizer import make_optimizer
from jaxmotion.training.state import initial_state
from tests.helpers import assert_same_arrays

SHAPES = {"a": {"kernel": (16, 48), "bias": (48,)}, "b": {"kernel": (2, 16), "gain": ()}, "c": {"kernel": (16, 48)}}


def drawn(seed):
    random = np.random.default_rng(seed)
    return {
        layer: {n: random.normal(size=shape).astype("f") for n, shape in own.items()} for layer, own in SHAPES.items()
    }


@pytest.mark.parametrize(("muon", "shapes"), [(False, [(49,), (1568,)]), (True, [(2, 16, 48), (32,), (49,)])])
def test_groups_are_few_and_split_into_what_was_joined(muon, shapes):
    params = drawn(0)
    groups = Groups(params, muon)
    assert sorted(array.shape for array in groups.join(params).values()) == shapes
    assert_same_arrays(by_name(groups.split(groups.join(params))), by_name(params))


@pytest.mark.parametrize(("for_tpu", "sizes"), [(False, []), (True, [32])])
def test_only_for_a_tpu_a_narrow_kernel_is_cut_out_before_it_is_shaped(for_tpu, sizes):
    params = drawn(0)
    groups = Groups(params, muon=True)
    split = jax.jit(lambda grouped: groups.split(grouped, for_tpu))
    operations = split.trace(groups.join(params)).jaxpr.eqns
    assert [each.invars[0].aval.size for each in operations if each.primitive.name == "optimization_barrier"] == sizes
    assert_same_arrays(by_name(jax.device_get(split(groups.join(params)))), by_name(params))


def test_groups_take_the_step_of_optaxs_adamw_on_each_array():
    params, gradient = drawn(0), drawn(1)
    groups = Groups(params, muon=False)
    ours = make_optimizer(load_config("hivt_64", {"optimizer.weight_decay": 0.5}).optimizer)
    found, _ = jax.jit(lambda g, p: ours.update(g, ours.init(p), p))(groups.join(gradient), groups.join(params))
    plain = optax.adamw(1.0, weight_decay=0.5, mask={k: {n: n == "kernel" for n in own} for k, own in SHAPES.items()})
    expected, _ = jax.jit(lambda g, p: plain.update(g, plain.init(p), p))(gradient, params)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-6), groups.split(found), expected)


def test_a_state_with_muon_has_the_names_of_the_first_release():
    config = load_config("hivt_64_fast", {"optimizer.average": 0.0, "optimizer.clip_norm": 1.0})
    state = initial_state(types.SimpleNamespace(config=config, shapes=drawn(0)), drawn(0))
    of_adam = ["count", *(f"{moment}.{name}" for moment in ("mu", "nu") for name in ("a.bias", "b.gain", "b.kernel"))]
    assert {*by_name(state.optimizer)} == {
        *(f"1.0.inner_states.adam.inner_state.{name}" for name in of_adam),
        *(f"1.0.inner_states.muon.inner_state.{name}" for name in ("count", "mu.16x48", "ns_coeffs")),
    }


def test_a_kernel_and_one_of_the_transposed_shape_take_the_steps_that_each_would_alone():
    random = np.random.default_rng(0)
    shapes = {"16x48": (2, 16, 48), "48x16": (1, 48, 16)}
    gradients = [{name: random.normal(size=shape).astype("f") for name, shape in shapes.items()} for _ in range(2)]
    optimizer = make_optimizer(load_config("hivt_64_fast", {"optimizer.clip_norm": 0.0}).optimizer)

    def second_step(*names):
        first, second = ({name: gradient[name] for name in names} for gradient in gradients)
        return optimizer.update(second, optimizer.update(first, optimizer.init(first), first)[1], first)[0]

    for name, step in second_step(*shapes).items():
        np.testing.assert_allclose(step, second_step(name)[name], atol=1e-4)
