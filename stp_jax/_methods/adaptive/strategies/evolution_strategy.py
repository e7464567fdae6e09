"""For a stepped loss on minibatches: an evolution strategy with mirrored sampling.

Where units flip, a short probe measures only those flips. Long probes measure the slope of the
objective smoothed over their length, and this strategy descends along that. Unlike the usual one,
it learns its probes' length and its learning rate, under limits that fall as the gains of SPSA do.

Reference: Salimans and others, "Evolution strategies as a scalable alternative to reinforcement
learning", 2017.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from stp_jax._methods.adaptive.line_search import LineSearch
from stp_jax._methods.adaptive.strategies import roughness
from stp_jax._methods.adaptive.strategies.descent import Descent, DescentMemory
from stp_jax._methods.adaptive.strategies.random_lines import Choices
from stp_jax._methods.adaptive.strategy import (
    STEPPED_DESCENT,
    Context,
    LastMove,
    Probed,
    Proposal,
)
from stp_jax._step.parabola import Parabola

# The metric fades: a step keeps this share of it, on a log scale.
_KEPT = 0.9
# A gain is its first number times (1 + lines / `_GAIN_LINES`) to the power of its second.
_GAIN_LINES = 1600
# The longest line, as a share of the parameters' length. Their growth makes up for its fall.
_PROBE_GAIN = (0.75, -0.2)
# The highest learning rate.
_RATE_GAIN = (0.055, -0.7)


class EvolutionStrategy(Descent):
    """Descent with long, straight lines. They change the value about as much on any axis."""

    role, centres = STEPPED_DESCENT, True

    def propose(self, context: Context, memory: DescentMemory) -> Proposal:
        choices = Choices(
            self.aim(context, memory)._replace(longest=self._gain(memory, *_PROBE_GAIN)),
            short=roughness.is_due(memory["roughness"]),
            most_rate=self._gain(memory, *_RATE_GAIN),
        )
        return self.proposal(context, memory, choices, shares=1.0)

    def last_move(self, context: Context, memory: DescentMemory) -> LastMove:
        """At its own length the move would show only noise, so it is stretched to a probe's."""
        move = super().last_move(context, memory)
        length = jnp.linalg.norm(move.weights).clip(max=1)
        return move._replace(stretch=jnp.where(move.weights.any(), 1 / length, 1))

    def move(
        self, context: Context, memory: DescentMemory, probed: Probed
    ) -> tuple[LineSearch, DescentMemory]:
        """One stepped value cannot judge a move, unless it is worse than any probe."""
        search, new = super().move(context, memory, probed)
        slack = _highest(probed.probes.parabola(context.step.centre)) + memory["slope"]
        return search._replace(slack=slack), new

    def learn(self, context: Context, memory: DescentMemory, feedback: Any) -> DescentMemory:
        found, tuned = feedback
        # What single axes showed before the objective was known to be stepped was mostly noise.
        return self.aged(context, tuned | {"axes": jnp.abs(tuned["axes"]) ** _KEPT}, found)

    def _gain(self, memory: DescentMemory, first: float, power: float) -> Array:
        return first * (1 + memory["age"] * self.tau / _GAIN_LINES) ** power


def _highest(lines: Parabola) -> Array:
    """A bound on how far any probe has been above the centre."""
    return jnp.max(jnp.abs(lines.slope) + jnp.abs(lines.curvature) / 2)
