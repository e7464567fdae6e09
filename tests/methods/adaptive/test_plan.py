"""What the plan of a run consists of, and that the strategies which are not active stay idle."""

import collections
import dataclasses
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stp_jax import adaptive
from stp_jax._evaluation.evaluator import Batch
from stp_jax._evaluation.points import Point
from stp_jax._methods.adaptive import plan as plans
from stp_jax._methods.adaptive.metrics import Full
from stp_jax._methods.adaptive.noise import FixedMonitor, Monitor
from stp_jax._methods.adaptive.on_lines import OnLines
from stp_jax._methods.adaptive.restarts import Restarts
from stp_jax._methods.adaptive.schedule import Schedule
from stp_jax._methods.adaptive.search import AdaptivePlan
from stp_jax._methods.adaptive.strategies.evolution_strategy import EvolutionStrategy
from stp_jax._methods.adaptive.strategies.population import Population, Selection, choose
from stp_jax._methods.adaptive.strategies.pursuit import Pursuit
from stp_jax._methods.adaptive.strategies.spsa import Spsa
from stp_jax._methods.adaptive.strategies.sweep import Sweep
from stp_jax._methods.adaptive.strategy import (
    LOCAL,
    POPULATION,
    SCAN,
    Noise,
    Proposal,
    StepResult,
    Strategy,
)
from stp_jax._step.optimizer import stepper_of
from stp_jax._transforms.chains import select
from tests.support import KEY, bowl, trajectory


def described(strategy):
    lines = getattr(strategy, "lines", strategy)
    metric = type(lines.metric).__name__ if hasattr(lines, "metric") else ""
    rank = "low-rank" * getattr(lines, "low_rank", False)
    return f"{type(strategy).__name__} {metric} {rank}".strip()


def exact(metric):
    return [f"Pursuit {metric}", f"EvolutionStrategy {metric}"]


def training(lines):
    return [f"{name} {lines}" for name in ("Pursuit", "Spsa", "EvolutionStrategy")]


SEPARABLE = "SeparablePopulation Diagonal"


@pytest.mark.parametrize(
    ("shapes", "fixed", "expected"),
    [
        ([200], True, ["Sweep Full", "Population Full", "Scan"]),
        ([200], False, ["Sweep Full", "Population Full", "ScaleFinder"]),
        ([201], True, [*exact("Diagonal"), SEPARABLE, "SmoothSweep LimitedMemory"]),
        ([10**5 - 1, 1], True, [*exact("Diagonal"), "SmoothSweep LimitedMemory"]),
        ([(20, 20), 20], True, [*exact("Diagonal"), SEPARABLE]),
        ([201], False, [*training("Diagonal"), SEPARABLE, "ScaleFinder"]),
        ([200, 1], False, [*training("PerLeaf"), SEPARABLE, "ScaleFinder"]),
        ([8193], False, training("Diagonal")),
        ([(96, 96), 96], True, exact("PerLeaf low-rank")),
        ([(96, 96)], False, training("PerLeaf low-rank")),
        ([(1000, 1000)], True, exact("Diagonal")),
        ([10**6 + 1], True, exact("PerLeaf")),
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

    name, role = "leaps", SCAN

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


class LeapsAfterSweeps(Restarts):
    def _next_role(self, noise, old, weighed, outcome):
        return jnp.where(old["active"] == LOCAL, SCAN, LOCAL)


def test_a_new_strategy_needs_only_a_place_in_the_plan_and_a_turn(monkeypatch):
    def plan(space, tau, fixed):
        strategies = Sweep(tau, Full(space.size)), Leaps(tau)
        return OnLines(strategies, FixedMonitor(), LeapsAfterSweeps(fixed=fixed))

    def two_wells(x):
        return jnp.minimum(x @ x + 7, (x[0] + 20) ** 2 + (x[1] - 1) ** 2)

    monkeypatch.setattr(plans, "_with_full_metric", plan)
    path, states = trajectory(adaptive(), two_wells, np.ones(2, np.float32), 60)
    leaping = 1 + np.flatnonzero(states.memory["schedule"]["active"] == SCAN)[:3]
    np.testing.assert_array_equal(states.stepsize[leaping], [10, 20, 30])
    np.testing.assert_allclose(path[leaping], [[0, 0], [-20, 0], [-20, 0]], atol=0.01)
    assert states.memory["strategies"]["leaps"]["gain"][-1] == pytest.approx(7 - 1, abs=0.02)
    np.testing.assert_allclose(path[-1], [-20, 1], atol=1e-3)  # The sweeps have taken over again.


@dataclasses.dataclass(frozen=True)
class Bare(AdaptivePlan):
    """Evaluates all points of its one strategy, a population, in one batch."""

    def search(self, inputs):
        portfolio, step = inputs.portfolio, inputs.context.step
        learned = inputs.memory["strategies"]
        generation, _ = portfolio.propose(learned, lambda points, _: points)

        def point(index):
            return step.space.shift(step.centre.x, generation.delta_to(step.space, index))

        points = jax.vmap(point)(jnp.arange(2 * self.local.tau + 1, dtype=jnp.int32))
        found = step.evaluate.batch(Batch(points, jnp.array(True), low_memory=False, mesh=None))
        chosen = choose(generation, found, step.centre.evaluation, noisy=False)
        end = select(chosen < 0, step.centre, Point(point(chosen), found.at(chosen)))
        learned = portfolio.learn(learned, None, Selection(generation, found.value, chosen, end.x))
        return StepResult({"strategies": learned}, end, generation.stepsize(), found, end)


@pytest.mark.slow
def test_a_population_takes_the_same_path_whether_its_points_come_in_one_call_or_in_several(
    monkeypatch, x64
):
    def path(optimizer):
        def step(pair, _):
            pair = optimizer.update(KEY, *pair, bowl)
            return pair, pair[0]

        state = optimizer.init(x := jnp.arange(5.0), value=bowl(x))
        state.memory.get("schedule", {})["active"] = jnp.int32(POPULATION)
        return jax.lax.scan(step, (x, state), length=30)[1]

    def plan(space, tau, fixed):
        return Bare((Population(4, Full(space.size)),), Monitor(), Schedule(fixed=fixed))

    in_several = path(adaptive(tau=2))
    monkeypatch.setattr(plans, "_with_full_metric", plan)
    np.testing.assert_allclose(path(adaptive()), in_several, rtol=1e-9)
    assert bowl(in_several[-1]) < bowl(in_several[0]) / 10


def test_a_pursuit_gives_its_step_to_the_strategy_that_suits_the_noise_and_the_roughness():
    def active(count, noisy, crooked, fixed=False):
        readings = {"flips": crooked, "long": crooked, "count": jnp.asarray(count)}
        memory = {"roughness": readings, "evolution": {"age": 0}}
        stepper = stepper_of(adaptive())
        plan = stepper.method.plan(stepper.space(np.ones(300)), {}, fixed=fixed)
        step = SimpleNamespace(count=jnp.int32(count))
        return plan.local.stand_in(step, memory, Noise(present=noisy))

    assert active(5, False, 0.0) == active(0, False, 0.0, fixed=True) == Pursuit.role
    assert active(5, True, 0.0) == active(0, False, 0.0) == Spsa.role
    assert active(5, False, 0.5) == active(5, False, 0.5, fixed=True) == EvolutionStrategy.role
    assert active(50, False, 0.5) == Pursuit.role
    assert active(5, True, 0.5) == EvolutionStrategy.role
