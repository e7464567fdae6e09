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
from stp_jax._methods.adaptive.metrics.full import Full
from stp_jax._methods.adaptive.noise import FixedMonitor
from stp_jax._methods.adaptive.schedule import Restarts
from stp_jax._methods.adaptive.search import AdaptivePlan
from stp_jax._methods.adaptive.strategies.population import Population
from stp_jax._methods.adaptive.strategies.sweep import Sweep
from stp_jax._methods.adaptive.strategy import LOCAL, POPULATION, Proposal, Strategy
from stp_jax._step.optimizer import stepper_of
from tests.support import KEY, bowl, trajectory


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


@dataclasses.dataclass(frozen=True)
class Leaps(Strategy):
    """Probes the first axis 10, 20, 30, … away, and adds up what that has gained."""

    name, role = "leaps", POPULATION

    def init(self, space, scales):
        return {"leaps": jnp.zeros(()), "gain": jnp.zeros(())}

    def propose(self, context, memory):
        length = 10 * (memory["leaps"] + 1)
        return Proposal(context.as_lines(jnp.eye(1, 2), length[None]), length)

    def learn(self, context, memory, feedback):
        return {"leaps": memory["leaps"] + 1, "gain": memory["gain"] + feedback.gain}

    def is_done(self, context, memory, record):
        return memory["leaps"] >= 3

    def restarted(self, context, memory, restart):
        return memory | {"leaps": jnp.zeros(())}


def test_a_new_strategy_needs_only_a_place_in_the_plan(monkeypatch):
    def plan(space, tau, fixed):
        strategies = Sweep(tau, Full(space.size)), Leaps(tau)
        return AdaptivePlan(fixed, strategies, FixedMonitor(), Restarts(fixed, alternates=True))

    def two_wells(x):
        return jnp.minimum(x @ x + 7, (x[0] + 20) ** 2 + (x[1] - 1) ** 2)

    monkeypatch.setattr(plans, "_with_full_metric", plan)
    path, states = trajectory(adaptive(), two_wells, np.ones(2, np.float32), 60)
    leaping = 1 + np.flatnonzero(states.memory["schedule"]["active"] == POPULATION)[:3]
    np.testing.assert_array_equal(states.stepsize[leaping], [10, 20, 30])
    np.testing.assert_allclose(path[leaping], [[0, 0], [-20, 0], [-20, 0]], atol=0.01)
    assert states.memory["strategies"]["leaps"]["gain"][-1] == pytest.approx(7 - 1, abs=0.02)
    np.testing.assert_allclose(path[-1], [-20, 1], atol=1e-3)  # The sweeps have taken over again.
