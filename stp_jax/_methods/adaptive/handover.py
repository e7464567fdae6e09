"""The schedule in which a pursuit hands over to sweeps, and takes over again when they stall.

A pursuit gains from its first step on, and is the quickest on an easy objective. A sweep costs 2n
evaluations, but a few of them learn how the parameters are coupled. So sweeps begin once the
pursuit has slowed down. Only the pursuit can end the search, as it also copes with rough ground.

Random lines move the parameters along directions that hardly change the value, and undoing that
takes a quasi-Newton method longer than starting over. So the first sweeps begin where the run
began, and the parameters stay at the best point until the sweeps have overtaken it.
"""

import dataclasses
from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._evaluation.points import Point, gain_between, keep_best
from stp_jax._methods.adaptive.drift import Drift
from stp_jax._methods.adaptive.portfolio import Portfolio
from stp_jax._methods.adaptive.schedule import NextStart
from stp_jax._methods.adaptive.strategies.pursuit import Pursuit
from stp_jax._methods.adaptive.strategies.sweep import Sweep
from stp_jax._methods.adaptive.strategy import LOCAL, SWEEPING, Context, StepResult
from stp_jax._space.space import Space
from stp_jax._step.method import Memory
from stp_jax._transforms.chains import select, when_or_select

# A pursuit has slowed down once a period gains more than this share of what the one before it
# gained.
_SLOW = 0.5
# A pursuit gets this many periods in any case, and twice as many after each handover.
_FIRST_PERIODS = 4
# Sweeps that are behind the best point are idle unless each closes this share of the gap.
_CATCHING_UP = 0.01


class PursuitGains(TypedDict):
    """How the pursuit is doing, in periods of as many steps as a sweep has."""

    gain: Array  # The pursuit's gain in this period.
    last_gain: Array  # Its gain in the period before.
    periods: Array  # Its periods since the last handover.
    handovers: Array  # How often sweeps have taken over.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Handover(Drift):
    """Alternates a pursuit and sweeps. Until the first sweep, `iterate` holds the run's start."""

    sweep: Sweep
    sweeps: bool  # Whether the sweep ever gets a turn.

    def init(self, space: Space, strategies: Memory) -> Memory:
        pace = {name: jnp.zeros(()) for name in PursuitGains.__annotations__}
        return super().init(space, strategies) | {"pace": pace}

    def negligible(self, memory: Memory, best: Point, end: Point) -> Any:
        return _CATCHING_UP * jnp.maximum(end.value - best.value, 0)

    def after_step(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, found: StepResult
    ) -> tuple[Memory, Point]:
        step, pace, sweep = context.step, memory["pace"], self.sweep
        stalls = (
            portfolio.has_role(SWEEPING) & memory["strategies"][Sweep.name]["progress"]["stalled"]
        )
        start = self._iterate_at(step.space, best, step.centre, NextStart(returns=True))
        start = select(step.count == 0, start, memory["iterate"]) | {"away": jnp.array(False)}
        memory, best = super().after_step(context, portfolio, memory, best, found)
        if not self.sweeps:
            return memory, best

        pursuing = portfolio.has_role(LOCAL)
        ends = pursuing & step.ends(sweep.period)
        gain = pace["gain"] + jnp.where(pursuing, gain_between(step.centre, found.end), 0)
        periods = pace["periods"] + ends.astype(float)
        # A restart is followed by a check of the best point.
        begins = ends & ~memory["evidence"]["due"] & (gain > _SLOW * pace["last_gain"])
        begins &= periods >= _FIRST_PERIODS * 2 ** pace["handovers"]
        new_pace = PursuitGains(
            gain=jnp.where(ends, 0, gain),
            last_gain=jnp.where(ends, gain, pace["last_gain"]),
            periods=jnp.where(begins, 0, periods),
            handovers=pace["handovers"] + begins.astype(float),
        )

        iterate = select(pursuing, start, memory["iterate"])
        goes_back = begins & (pace["handovers"] == 0) & (iterate["value"] < jnp.inf)
        iterate |= {"away": (iterate["away"] & ~stalls) | goes_back}
        learned = memory["strategies"]
        axes = learned[Pursuit.name]["radius"] * context.flat_scales()
        learned = learned | {
            Sweep.name: when_or_select(begins, lambda _: sweep.on(axes), learned[Sweep.name])
        }
        active = jnp.where(begins, SWEEPING, jnp.where(stalls, LOCAL, self.stored_role(memory)))
        new = {"schedule": memory["schedule"] | {"active": active}, "strategies": learned}
        return memory | new | {"pace": new_pace, "iterate": iterate}, best

    def _best(self, best: Point, found: StepResult) -> Point:
        return keep_best(best, found.end, found.best)

    def _stored_type(self, leaf: Array) -> Any:
        return float
