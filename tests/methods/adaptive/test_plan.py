"""What the plan of a run consists of, and that the strategies which are not active stay idle."""

import collections
import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stp_jax import adaptive
from stp_jax._methods.adaptive import plan as plans
from stp_jax._methods.adaptive.strategies.population import Population
from stp_jax._methods.adaptive.strategy import LOCAL, POPULATION
from stp_jax._step.optimizer import stepper_of
from tests.support import KEY, assert_same_bits, bowl, trajectory


def described(strategy):
    lines = getattr(getattr(strategy, "pursuit", strategy), "lines", strategy)
    metric = type(lines.metric).__name__ if hasattr(lines, "metric") else ""
    return f"{strategy.name} {metric} {'low-rank' * getattr(lines, 'low_rank', False)}".strip()


@pytest.mark.parametrize(
    ("shapes", "fixed", "expected"),
    [
        ([200], True, ["sweep Full", "population Full", "scan"]),
        ([200], False, ["sweep Full", "population Full"]),
        ([201], True, ["pursuit Diagonal", "population Diagonal", "sweep LimitedMemory"]),
        ([10**5 - 1, 1], True, ["pursuit Diagonal", "sweep LimitedMemory"]),
        ([(20, 20), 20], True, ["pursuit Diagonal", "population Diagonal"]),
        ([201], False, ["training Diagonal", "population Diagonal"]),
        ([200, 1], False, ["training PerLeaf", "population Diagonal"]),
        ([8193], False, ["training Diagonal"]),
        ([(96, 96), 96], True, ["pursuit PerLeaf low-rank"]),
        ([(96, 96)], False, ["training PerLeaf low-rank"]),
        ([(1000, 1000)], True, ["pursuit Diagonal"]),
        ([10**6 + 1], True, ["pursuit PerLeaf"]),
    ],
)
def test_the_plan_is_that_of_the_manual(shapes, fixed, expected):
    stepper = stepper_of(adaptive())
    plan = stepper.method.plan(stepper.space(list(map(np.ones, shapes))), {}, fixed=fixed)
    assert list(map(described, plan.strategies)) == expected


@pytest.mark.parametrize("fixed", [True, False])
def test_a_state_suits_a_tau_that_leaves_no_room_for_a_population(fixed):
    def shapes(tau):
        return jax.eval_shape(adaptive(tau=tau).init, jnp.ones(8000), 1.0 if fixed else None)

    assert shapes(1) == shapes(2000)
    x = jnp.ones(8000)
    _, state = jax.eval_shape(lambda s: adaptive(tau=2000).update(KEY, x, s, bowl), shapes(1))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, shapes(1))


@pytest.mark.parametrize("chains", [None, 2])
def test_a_strategy_that_is_active_in_no_chain_is_not_run(chains, monkeypatch):
    calls = collections.Counter()

    def counted(phase):
        def call(self, *args, **options):
            jax.debug.callback(lambda: calls.update([phase]))
            return getattr(Population, phase)(self, *args, **options)

        return call

    phases = {phase: counted(phase) for phase in ("propose", "learn")}
    monkeypatch.setattr(plans, "Population", type("Counted", (Population,), phases))

    def run(x, active):
        def step(pair, _):
            return adaptive().update(KEY, *pair, bowl), None

        state = adaptive().init(x, value=bowl(x))
        state.memory["schedule"]["active"] = active
        return jax.lax.scan(step, (x, state), length=3)[0][1]

    program = jax.jit(run if chains is None else jax.vmap(run, (0, None)))
    for active in (LOCAL, POPULATION):
        program(jnp.ones(3 if chains is None else (chains, 3)), jnp.int32(active))
        jax.effects_barrier()
        assert calls == ({} if active == LOCAL else {"propose": 3, "learn": 3})


def test_a_new_strategy_needs_only_a_place_in_the_plan(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Twin(Population):
        name = "twin"

    x0 = np.array([3.0, -1.0], np.float32)
    usual = trajectory(adaptive(), bowl, x0, 40, fixed=False)
    monkeypatch.setattr(plans, "Population", Twin)
    path, states = trajectory(adaptive(), bowl, x0, 40, fixed=False)
    assert POPULATION in states.memory["schedule"]["active"]
    assert_same_bits(path, usual[0])
    assert_same_bits(
        states.memory["strategies"]["twin"], usual[1].memory["strategies"]["population"]
    )
