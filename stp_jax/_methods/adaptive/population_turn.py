"""The schedule of a changing objective on random lines, in which a population gets one turn.

Under noise a population finds a policy sooner than descent does, but trains a network less well. On
a smooth network that shows at once, since the centre beats all of its points. On a stepped one it
may not show at all, so there its turn has a limit.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from stp_jax._evaluation.points import Point
from stp_jax._methods.adaptive.portfolio import Portfolio
from stp_jax._methods.adaptive.restarts import Restarts
from stp_jax._methods.adaptive.strategies import roughness
from stp_jax._methods.adaptive.strategies.pursuit import Pursuit
from stp_jax._methods.adaptive.strategy import POPULATION, Context
from stp_jax._step.method import Memory


@dataclasses.dataclass(frozen=True, kw_only=True)
class PopulationTurn(Restarts):
    """The population's turn begins once short lines have shown whether the objective is rough."""

    last_step: float  # On a rough objective, the step of the run at which the turn ends.

    def _is_done(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point
    ) -> Array:
        readings = memory["strategies"][Pursuit.name]["roughness"]
        begins = (memory["schedule"]["size"] == 0) & ~roughness.is_unknown(readings)
        ends = (self.stored_role(memory) == POPULATION) & roughness.has_jumps(readings)
        ends &= context.step.count.astype(float) >= self.last_step
        due = jnp.asarray(context.noise.present) & (begins | ends) & self.alternates
        return super()._is_done(context, portfolio, memory, best) | due
