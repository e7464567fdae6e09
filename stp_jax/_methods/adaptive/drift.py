"""The schedule of a fixed objective on random lines, where an evolution strategy may take over.

On a stepped objective, a search that never goes uphill is soon stuck. So the evolution strategy
*drifts*: it takes every move, and the parameters follow it whenever it finds a better point.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.points import Point
from stp_jax._methods.adaptive.portfolio import Portfolio
from stp_jax._methods.adaptive.restarts import Restarts
from stp_jax._methods.adaptive.schedule import Iterate
from stp_jax._methods.adaptive.strategy import STEPPED_DESCENT, Context, StepResult
from stp_jax._space.space import Space
from stp_jax._step.method import Memory
from stp_jax._transforms.chains import select, when_or_select
from stp_jax._transforms.devices import unsharded


@dataclasses.dataclass(frozen=True, kw_only=True)
class Drift(Restarts):
    """Restarts in which the evolution strategy drifts. The iterate is where a step ended."""

    roams: bool = True

    def after_step(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, found: StepResult
    ) -> tuple[Memory, Point]:
        drifts = portfolio.has_role(STEPPED_DESCENT)
        # The best of long probes is mostly luck.
        best = self._best(best, found._replace(best=select(drifts, found.end, found.best)))
        # The value at which a drift happens to end says little of what it has reached.
        reached = select(drifts, best, found.end)
        memory, next_start = self._with_next_strategy(context, portfolio, memory, best, reached)
        iterate = self._iterate_at(context.step.space, best, found.end, next_start)
        iterate["away"] |= drifts & ~next_start.returns  # It also goes on from a tie.
        return memory | {"iterate": iterate}, best

    def _either(self, away: Array, iterate: Vector, best: Vector) -> Vector:
        """Chooses by a branch, since a select would make a third copy of the weights."""
        return when_or_select(~away, lambda _: best, iterate)

    def _stored_type(self, leaf: Array) -> Any:
        return leaf.dtype


class FlatDrift(Drift):
    """`Drift` for a state from before format 4, whose upgrade has made a flat iterate."""

    def _no_iterate(self, space: Space) -> Iterate:
        return {**super()._no_iterate(space), "x": [jnp.zeros(space.size)]}

    def _stored(self, space: Space, x: Vector) -> Vector:
        return [space.layout.to_flat([unsharded(part).astype(float) for part in x])]

    def _unstored(self, space: Space, x: Vector) -> Vector:
        return space.layout.from_flat(x[0], space.x)
