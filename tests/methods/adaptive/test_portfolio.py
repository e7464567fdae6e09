"""Who is in charge, and that the others stay idle."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stp_jax import adaptive
from stp_jax._methods.adaptive import schedule
from stp_jax._methods.adaptive.noise import Noise
from stp_jax._methods.adaptive.population import Population
from stp_jax._methods.adaptive.portfolio import Member
from stp_jax._methods.adaptive.sweep import Sweep
from stp_jax._space.space import make_space
from tests.support import KEY, assert_same_bits, bowl, trajectory


@pytest.mark.parametrize(
    ("n", "noisy", "names"),
    [
        (200, False, ["sweep", "population", "scan"]),
        (200, True, ["sweep", "population"]),
        (201, False, ["pursuit", "population"]),
        (8193, True, ["pursuit"]),
    ],
)
def test_exactly_one_strategy_leads(n, noisy, names):
    for place, name in enumerate(names):
        members = schedule.in_charge(make_space(np.ones(n)), [], 1, Noise(noisy), np.int32(place))
        assert [strategy.name for strategy, _ in members] == names
        assert [strategy.name for strategy, leads in members if leads] == [name]


@pytest.mark.parametrize("chains", [None, 2])
def test_a_strategy_that_leads_no_chain_is_not_run(chains, monkeypatch):
    calls = collections.Counter()

    def counted(phase):
        def call(self, *args, **options):
            jax.debug.callback(lambda: calls.update([phase]))
            return getattr(Population, phase)(self, *args, **options)

        return call

    phases = {phase: counted(phase) for phase in ("lines", "learn")}
    monkeypatch.setattr(schedule, "Population", type("Counted", (Population,), phases))

    def run(x, leader):
        def step(pair, _):
            return adaptive().update(KEY, *pair, bowl), None

        state = adaptive().init(x, value=bowl(x))
        state.memory["schedule"]["leader"] = leader
        return jax.lax.scan(step, (x, state), length=3)[0][1]

    program = jax.jit(run if chains is None else jax.vmap(run, (0, None)))
    for leader in (schedule.LOCAL, schedule.POPULATION):
        program(jnp.ones(3 if chains is None else (chains, 3)), jnp.int32(leader))
        jax.effects_barrier()
        assert calls == ({} if leader == schedule.LOCAL else {"lines": 3, "learn": 3})


def test_a_new_strategy_needs_only_a_place_in_the_portfolio(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Twin(Population):
        name = "twin"

    def members(space, scales, tau, noise, leader):
        settings = space, scales, tau, noise
        kinds = enumerate([Sweep, Twin])
        return [Member(kind(*settings), leader == place) for place, kind in kinds]

    x0 = np.array([3.0, -1.0], np.float32)
    usual = trajectory(adaptive(), bowl, x0, 40, fixed=False)
    monkeypatch.setattr(schedule, "in_charge", members)
    path, states = trajectory(adaptive(), bowl, x0, 40, fixed=False)
    assert schedule.POPULATION in states.memory["schedule"]["leader"]
    assert_same_bits(path, usual[0])
    assert_same_bits(
        states.memory["strategies"]["twin"], usual[1].memory["strategies"]["population"]
    )
