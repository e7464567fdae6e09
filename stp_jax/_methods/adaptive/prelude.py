"""The steps that a run takes before its schedule is in charge.

Only a changing objective that starts at zero has any: those of the `scale_finder`. If the objective
levels off and noise shows, a population goes first. Its radius is the user's stepsize, or else the
one that the scale finder has measured.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._methods.adaptive.portfolio import Portfolio
from stp_jax._methods.adaptive.strategies import ladder
from stp_jax._methods.adaptive.strategies.population import Population
from stp_jax._methods.adaptive.strategies.pursuit import Pursuit
from stp_jax._methods.adaptive.strategies.scale_finder import ScaleFinder, ScaleMemory
from stp_jax._methods.adaptive.strategy import FINDING_SCALE, LOCAL, POPULATION, Context, StepResult
from stp_jax._space.space import Space
from stp_jax._step.method import Memory
from stp_jax._transforms.chains import select

# The ladder has at least this many lines. The longest are as long as the initial stepsize.
_LADDER_LINES = 32
# The population's first radius, over the ladder's mean length.
_FIRST_RADIUS = 0.7
# Lines grow to at most this multiple of the first radius. Long lines favour large parameters, which
# they disturb less, and that steady push outward would lengthen the lines again.
_LONGEST = 2.0
# The population begins again if the parameters stand still for this many lines, within a line's
# length of the start.
_PATIENCE = 200
# When the population begins again, its lines are shorter by this factor.
_SHRINKING = 4.0


@dataclasses.dataclass(frozen=True)
class Prelude:
    """The prelude that has no steps. Its methods take the method's whole memory."""

    def init(self, space: Space, memory: Memory) -> Memory:
        """The memory at the start, with the role of the first step."""
        return memory

    def num_steps(self, memory: Memory) -> Any:
        """The steps that the prelude has taken."""
        return 0

    def after_search(self, portfolio: Portfolio, searched: StepResult) -> StepResult:
        """A step's result as the monitor and the schedule are to see it."""
        return searched

    def after_step(self, context: Context, memory: Memory) -> Memory:
        """The memory for the next step, given the one that the schedule has made."""
        return memory


@dataclasses.dataclass(frozen=True)
class FindingScale(Prelude):
    """Begins with the scale finder, and holds the population that follows to its radius."""

    population: Population

    def init(self, space: Space, memory: Memory) -> Memory:
        # Bounds give a scale, as a start other than zero does.
        lacks_a_scale = space.box is None and _is_zero(space.x)
        active = jnp.where(lacks_a_scale, jnp.int32(FINDING_SCALE), LOCAL)
        return memory | {"schedule": memory["schedule"] | {"active": active}}

    def num_steps(self, memory: Memory) -> Array:
        return memory["strategies"][ScaleFinder.name]["steps"]

    def after_search(self, portfolio: Portfolio, searched: StepResult) -> StepResult:
        # The scale finder's probes are too far apart for the monitor to measure noise on them.
        finding = portfolio.has_role(FINDING_SCALE)
        return searched._replace(best=select(finding, searched.end, searched.best))

    def after_step(self, context: Context, memory: Memory) -> Memory:
        schedule, strategies = memory["schedule"], memory["strategies"]
        finder, was_finding = strategies[ScaleFinder.name], schedule["active"] == FINDING_SCALE
        active = jnp.where(was_finding, _next_role(context, finder), schedule["active"])
        limits = finder["levels_off"] & context.noise.present & (active == POPULATION)
        begins = was_finding & limits
        finder, retries = self._with_next_radius(context, finder, limits, begins)
        strategies = self._within(strategies, finder["radius"], limits, begins | retries)
        return memory | {
            "schedule": schedule
            | {"active": active, "size": jnp.where(begins, 1, schedule["size"])},
            "strategies": strategies | {ScaleFinder.name: finder},
        }

    def _with_next_radius(
        self, context: Context, finder: ScaleMemory, limits: Array, begins: Array
    ) -> tuple[ScaleMemory, Array]:
        """The scale finder's new memory, and whether the population has stood still too long."""
        moved = context.as_flat(context.step.centre.x) / context.flat_scales()
        distance = jnp.sqrt(jnp.mean(moved**2))
        stays = (distance == finder["distance"]) & (distance < finder["radius"])
        waited = jnp.where(limits & stays, finder["waited"] + self.population.tau, 0)
        retries = waited > _PATIENCE
        measured = _FIRST_RADIUS * ladder.mean_length(finder["ladder"])
        first = jnp.where(context.is_guess & jnp.isfinite(measured), measured, 1)
        radius = jnp.where(begins, first, finder["radius"] / jnp.where(retries, _SHRINKING, 1))
        waited = jnp.where(retries, 0, waited)
        return {**finder, "radius": radius, "distance": distance, "waited": waited}, retries

    def _within(self, strategies: Memory, radius: Array, limits: Array, restarts: Array) -> Memory:
        """The strategies' memory, with lines that suit the radius wherever it `limits` them."""
        old = strategies[Population.name]
        longest = _LONGEST * radius * len(old["axes"]) ** 0.5
        factor = jnp.where(limits, jnp.minimum(longest / jnp.linalg.norm(old["axes"]), 1), 1)
        fresh = self.population.around_the_centre(self.population.metric.identity() * radius, 1.0)
        new = {Population.name: select(restarts, fresh, old | {"axes": old["axes"] * factor})}
        if pursuit := strategies.get(Pursuit.name):  # The population may give way to random lines.
            new[Pursuit.name] = pursuit | {"size": jnp.where(limits, longest, pursuit["size"])}
        return strategies | new


def _next_role(context: Context, finder: ScaleMemory) -> Array:
    """The role that follows a step of the scale finder."""
    knows_noise = finder["steps"] > 1  # Noise shows as a change from one step to the next.
    gives_up = ~finder["levels_off"] | (knows_noise & ~context.noise.present)
    has_climbed = finder["ladder"]["lines"] >= _LADDER_LINES
    is_ready = jnp.where(context.is_guess, has_climbed, knows_noise)
    return jnp.where(gives_up, LOCAL, jnp.where(is_ready, POPULATION, FINDING_SCALE))


def _is_zero(x: Vector) -> Array:
    return ~jnp.stack([part.any() for part in x]).any()
