"""Who is in charge, and that the others stay idle."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stp_jax import adaptive
from stp_jax._methods.adaptive import method, portfolio
from stp_jax._methods.adaptive.sweep import Sweep
from stp_jax._space.space import make_space
from tests.support import KEY, assert_same_bits, bowl, trajectory


@pytest.mark.parametrize(
    ("n", "noisy", "leader"),
    [
        (200, None, "sweep"),
        (200, np.False_, "sweep"),
        (200, np.True_, "pursuit"),
        (201, None, "pursuit"),
        (201, np.False_, "pursuit"),
    ],
)
def test_exactly_one_strategy_leads(n, noisy, leader):
    members = portfolio.in_charge(make_space(np.ones(n)), [], 1, noisy)
    assert [strategy.name for strategy, leads in members if leads] == [leader]


@pytest.mark.parametrize("chains", [None, 2])
def test_a_strategy_that_leads_no_chain_is_not_run(chains, monkeypatch):
    calls = collections.Counter()

    def counted(phase):
        def call(self, *args, **options):
            jax.debug.callback(lambda: calls.update([phase]))
            return getattr(Sweep, phase)(self, *args, **options)

        return call

    phases = {phase: counted(phase) for phase in ("lines", "plan", "learn")}
    monkeypatch.setattr(portfolio, "Sweep", type("Counted", (Sweep,), phases))

    def run(drift):
        def step(pair, shift):
            return adaptive().update(KEY, *pair, lambda x: bowl(x) + shift * drift), None

        x = jnp.ones(3)
        return jax.lax.scan(step, (x, adaptive().init(x)), jnp.arange(9.0))[0][1]

    (run if chains is None else jax.vmap(run))(jnp.ones(chains or ()))
    jax.effects_barrier()
    assert calls == {"lines": 1, "plan": 1, "learn": 1}  # Noise shows on the second step.


def test_a_new_strategy_needs_only_a_place_in_the_portfolio(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Twin(Sweep):
        name = "twin"

    def members(space, scales, tau, noisy):
        return [
            (Sweep(space, scales, tau), noisy & False),
            (Twin(space, scales, tau), noisy | True),
        ]

    x0 = np.array([3.0, -1.0], np.float32)
    usual = trajectory(adaptive(), bowl, x0, 4, fixed=False)[0]
    monkeypatch.setattr(method, "in_charge", members)
    path, states = trajectory(adaptive(), bowl, x0, 4, fixed=False)
    np.testing.assert_allclose(path, usual, atol=1e-5)
    idle = jax.tree.map(lambda leaf: leaf[-1], states.memory["strategies"]["sweep"])
    assert_same_bits(idle, adaptive().init(x0).memory["strategies"]["sweep"])
