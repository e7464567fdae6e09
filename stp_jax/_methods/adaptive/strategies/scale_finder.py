"""Finds the scale of the parameters for a noisy objective that starts at zero, as a policy does.

A start of zero says nothing of how large the parameters should be. That is harmless while long
probes make the value grow, since the search then shortens them. But a policy's actions saturate, so
its return levels off. A long first move lands where only the policy's direction matters, and no
search comes back from there.

So the first step tests whether the objective levels off, and the next ones climb a `ladder` of
lines to find a radius. `prelude` decides what follows. This method is our own.
"""

import dataclasses
from typing import TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._methods.adaptive.metrics import Diagonal
from stp_jax._methods.adaptive.strategies import ladder
from stp_jax._methods.adaptive.strategies.population import Generation, Selection
from stp_jax._methods.adaptive.strategy import FINDING_SCALE, Context, Strategy
from stp_jax._space.space import Space
from stp_jax._transforms.chains import select

# The test probes each direction at these lengths, in initial stepsizes.
_TEST_LENGTHS = (1e-6, 3.0, 30.0)
# The objective levels off if its change grows by more than this factor from the first test length
# to the second, and by less from there to the third. Noise alone is as large at any length.
_GROWTH = 4.0


class ScaleMemory(TypedDict):
    """What the first steps have shown."""

    steps: Array  # The steps that the scale finder has taken.
    levels_off: Array  # Whether the objective levels off, as the first step has shown.
    ladder: ladder.Ladder
    radius: Array  # The radius with which the population has begun, in initial stepsizes.
    distance: Array  # The parameters' root mean square in the last step, in the same units.
    waited: Array  # The number of lines for which the parameters have stood still near the start.


@dataclasses.dataclass(frozen=True)
class ScaleFinder(Strategy[ScaleMemory]):
    """Probes generations around the centre, and takes none of their points."""

    name, role = "scale_finder", FINDING_SCALE

    def init(self, space: Space, scales: Vector) -> ScaleMemory:
        return ScaleMemory(
            steps=jnp.int32(0),
            levels_off=jnp.array(False),
            ladder=ladder.no_ladder(),
            radius=jnp.ones(()),
            distance=jnp.zeros(()),
            waited=jnp.int32(0),
        )

    def propose(self, context: Context, memory: ScaleMemory) -> Generation:
        n, tests, lines = context.step.space.size, memory["steps"] == 0, np.arange(self.tau)
        directions = Diagonal(n).sample(context.seed, self.tau, jitter=jnp.bool_(False))
        directions = jnp.where(tests, directions[lines - lines % len(_TEST_LENGTHS)], directions)
        rungs = ladder.lengths(memory["ladder"], self.tau)
        lengths = jnp.where(tests, np.resize(_TEST_LENGTHS, self.tau).astype(rungs.dtype), rungs)
        steps = lengths[:, None] * directions * context.flat_scales()[None]
        margin = jnp.full((), -jnp.inf, float)
        return Generation(jnp.zeros(n), steps, directions, margin, jnp.bool_(True))

    def learn(self, context: Context, memory: ScaleMemory, feedback: Selection) -> ScaleMemory:
        ends, tests = feedback.values[1:].reshape(-1, 2), memory["steps"] == 0
        changes = jnp.abs(ends - context.step.centre.value).sum(axis=1)
        short, long, longest = changes[: self.tau // 3 * 3].reshape(-1, 3).sum(axis=0)
        levels_off = (_GROWTH * short < long) & (longest < _GROWTH * long)
        climbed = ladder.after_lines(memory["ladder"], ends[:, 0] - ends[:, 1])
        return {
            **memory,
            "steps": memory["steps"] + 1,
            "levels_off": jnp.where(tests, levels_off, memory["levels_off"]),
            "ladder": select(tests, memory["ladder"], climbed),
        }
