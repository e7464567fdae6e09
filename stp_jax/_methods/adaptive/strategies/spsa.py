"""For a smooth loss on minibatches: SPSA, which on a network is MeZO with low-rank directions.

Unlike them, it learns the length of its probes, its learning rate and a scale for each leaf. While
the curvature is slight it also bends its lines, so that each probe has a direction of its own.

References: Spall, "Multivariate stochastic approximation using a simultaneous perturbation gradient
approximation", 1992. Malladi and others, "Fine-tuning language models with just forward passes",
2023.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._methods.adaptive.progress import least_clear
from stp_jax._methods.adaptive.strategies import roughness
from stp_jax._methods.adaptive.strategies.descent import (
    PROBE_SHARE,
    SETTLED,
    Descent,
    DescentMemory,
)
from stp_jax._methods.adaptive.strategies.random_lines import Choices
from stp_jax._methods.adaptive.strategy import SMOOTH_DESCENT, Context, Feedback, Proposal
from stp_jax._step.method import Step
from stp_jax._transforms.chains import select

# After this many steps, the axes of the metric are probed seldom.
_YOUNG = 30
# One such probe changes the length of its axis by about this factor,
_AXIS_CHANGE = 1.2
# and counts as at most this many when the axis is far too long, or several lines have probed it.
_MOST_PUSH = 3
# One step in this many has straight lines, which show the curvature.
_STRAIGHT_PERIOD = 5


class Spsa(Descent):
    """Descent with short probes, whose slopes are those of the objective itself."""

    role = SMOOTH_DESCENT

    def propose(self, context: Context, memory: DescentMemory) -> Proposal:
        on_axes = self.probes_axes(context.step, seldom=memory["age"] >= _YOUNG)
        wanted, found = PROBE_SHARE * memory["slope"], memory["curvature"]
        settled = (found > wanted / SETTLED) & (found < wanted * SETTLED)
        bent = settled & ~context.step.ends(_STRAIGHT_PERIOD) & ~on_axes & self.lines.bends
        short = roughness.is_due(memory["roughness"]) & ~on_axes & ~bent
        choices = Choices(self.aim(context, memory), on_axes, short, bent)
        # A leaf's share of a line's effect goes by the root of its size, which trains faster.
        return self.proposal(context, memory, choices, self.lines.metric.shares(0.5))

    def learn(self, context: Context, memory: DescentMemory, feedback: Any) -> DescentMemory:
        """Straight lines tune the radius, and those along single axes tune the metric."""
        (found, tuned), step = feedback, context.step
        new = select(found.notes.bent, memory, tuned)
        new = select(found.notes.on_axes, self._with_even_effects(step, memory, found), new)
        return self.aged(context, new, found)

    def _with_even_effects(
        self, step: Step, memory: DescentMemory, feedback: Feedback
    ) -> DescentMemory:
        """Moves each probed axis toward the length at which it changes the value as a line does.

        On a minibatch a slope says far more than a curvature. The curvature counts too, or a leaf
        at its minimum would grow without end.
        """
        parabola, floor = feedback.probes.parabola(step.centre), least_clear(step.centre.value)
        lines, effects = self.lines, jnp.abs(parabola.slope) + jnp.abs(parabola.curvature)
        usual = memory["slope"] + jnp.abs(memory["curvature"]) + floor
        pushes = jnp.where(parabola.known, jnp.maximum(1 - effects / usual, -_MOST_PUSH), -1)
        owners = np.arange(self.tau) % lines.metric.num_axes
        counts = np.bincount(owners)

        def pooled(numbers: Array) -> Array:
            # Not a segment sum, whose terms a GPU adds in another order on each call.
            rows = jnp.pad(numbers, (0, -self.tau % len(counts))).reshape(-1, len(counts))
            sums = rows.sum(axis=0)
            return (sums / counts.astype(numbers.dtype))[owners]

        logs = math.log(_AXIS_CHANGE) * min(math.sqrt(counts.min()), _MOST_PUSH) * pooled(pushes)
        flat = (pooled(effects) < floor) & parabola.known
        changes = jnp.where(flat, -1, 1.0) * jnp.exp(logs)
        return self.with_rescaled_axes(memory, changes, lines.metric.shares(0.5))
