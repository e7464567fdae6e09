"""Finds the scale of the parameters for a noisy objective that starts at zero, as a policy does.

A start of zero says nothing of how large the parameters should be. That is harmless while long
probes make the value grow, since the search then shortens them. But a policy's actions saturate, so
its return levels off. A long first move lands where only the policy's direction matters, and no
search comes back from there.

So the first step tests whether the objective levels off. If it does and noise shows, a population
goes first. Unless the user has given a stepsize, its radius comes from a `ladder` of lines. This
method is our own.
"""

import dataclasses
from typing import TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._methods.adaptive.metrics import Diagonal
from stp_jax._methods.adaptive.strategies import ladder
from stp_jax._methods.adaptive.strategies.population import Generation, Population, Selection
from stp_jax._methods.adaptive.strategies.pursuit import Pursuit
from stp_jax._methods.adaptive.strategy import FINDING_SCALE, LOCAL, POPULATION, Context, Strategy
from stp_jax._space.space import Space
from stp_jax._step.method import Memory
from stp_jax._transforms.chains import select

# The test probes each direction at these lengths, in initial stepsizes.
_TEST_LENGTHS = (1e-6, 3.0, 30.0)
# The objective levels off if its change grows by more than this factor from the first test length
# to the second, and by less from there to the third. Noise alone is as large at any length.
_GROWTH = 4.0
# The ladder has at least this many lines. The longest are as long as the initial stepsize.
_LADDER_LINES = 32
# The population's first radius, over the ladder's mean length.
_FIRST_RADIUS = 0.7
# Lines grow to at most this multiple of the first radius. Long lines favour large parameters, which
# they disturb less, and that steady push outward would lengthen the lines again.
_LONGEST = 2.0
# If the parameters stand still for this many lines, and within a line's length of the start, the
# population begins again, with lines that are shorter by this factor.
_PATIENCE, _SHRINKING = 200, 4.0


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

    population: Population  # The population that follows.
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

    @staticmethod
    def first_role(space: Space) -> Array:
        """The role of a run's first step. Bounds give a scale, as a start other than zero does."""
        return jnp.where(space.box is None and _is_zero(space.x), jnp.int32(FINDING_SCALE), LOCAL)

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

    def after_step(self, context: Context, memory: Memory) -> Memory:
        """The method's memory with the next step's role, and with lines of the right length."""
        restart_state, strategies = memory["schedule"], dict(memory["strategies"])
        own, was_active = strategies[self.name], restart_state["active"] == FINDING_SCALE
        active = jnp.where(was_active, self._next_role(context, own), restart_state["active"])
        leads = own["levels_off"] & context.noise.present & (active == POPULATION)
        begins = was_active & leads
        gone = context.as_flat(context.step.centre.x) / context.flat_scales()
        distance = jnp.sqrt(jnp.mean(gone**2))
        stays = (distance == own["distance"]) & (distance < own["radius"])
        waited = jnp.where(leads & stays, own["waited"] + self.tau, 0)
        retries = waited > _PATIENCE

        found = _FIRST_RADIUS * ladder.mean_length(own["ladder"])
        first = jnp.where(context.is_guess & jnp.isfinite(found), found, 1)
        radius = jnp.where(begins, first, own["radius"] / jnp.where(retries, _SHRINKING, 1))
        waited = jnp.where(retries, 0, waited)
        strategies[self.name] = own | {"radius": radius, "distance": distance, "waited": waited}

        old = strategies[Population.name]
        room = _LONGEST * radius * len(old["axes"]) ** 0.5 / jnp.linalg.norm(old["axes"])
        limited = old | {"axes": old["axes"] * jnp.where(leads, jnp.minimum(room, 1), 1)}
        fresh = self.population.around_the_centre(self.population.metric.identity() * radius, 1.0)
        strategies[Population.name] = select(begins | retries, fresh, limited)
        if pursuit := strategies.get(Pursuit.name):  # The population may give way to random lines.
            size = jnp.where(leads, _LONGEST * radius * len(old["axes"]) ** 0.5, pursuit["size"])
            strategies[Pursuit.name] = pursuit | {"size": size}
        restart_state = restart_state | {
            "active": active,
            "size": jnp.where(begins, 1, restart_state["size"]),
        }
        return memory | {"schedule": restart_state, "strategies": strategies}

    def _next_role(self, context: Context, memory: ScaleMemory) -> Array:
        knows_noise = memory["steps"] > 1  # Noise shows as a change from one step to the next.
        gives_up = ~memory["levels_off"] | (knows_noise & ~context.noise.present)
        has_climbed = memory["ladder"]["lines"] >= _LADDER_LINES
        is_ready = jnp.where(context.is_guess, has_climbed, knows_noise)
        return jnp.where(gives_up, LOCAL, jnp.where(is_ready, POPULATION, FINDING_SCALE))


def _is_zero(x: Vector) -> Array:
    return ~jnp.stack([part.any() for part in x]).any()
