"""Measuring noise: not how much a value varies, but how much the difference of two does.

A step compares points on one key, so noise that they share cannot mislead it. The echo measures the
rest. It evaluates a point of the last step again, beside the centre, and sees how far their
difference has changed. That is 0 for a common offset, small for close points on a minibatch, and
the whole noise where each evaluation has its own.
"""

from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector, filled_like
from stp_jax._evaluation.points import Point
from stp_jax._methods.adaptive.evidence import fallen_to
from stp_jax._methods.adaptive.frame import has_full_metric
from stp_jax._methods.adaptive.stall import is_a_change
from stp_jax._methods.adaptive.visits import Generation, Repeat
from stp_jax._methods.probing import Probes
from stp_jax._step.method import Memory, Step
from stp_jax._transforms.chains import select

# An objective counts as noisy until the centre's value has held still for this many steps.
CALM_STEPS = 20
# The weight of an echo in the level.
_RATE = 0.3
# The steps from one echo to the next in a population's turn. A sweep has one on each.
_PERIOD = 4


class Noise(NamedTuple):
    """What a strategy knows of the noise.

    Attributes:
        present: Whether the centre's value has changed lately. Plain False on a fixed objective.
        level: The typical error in the difference of two values of one step.
        began: Whether the value has changed on this step, after a calm.
    """

    present: Any = False
    level: Any = 0.0
    began: Any = False


class Echo(TypedDict):
    """A point of the last step, how far its value lay above the centre's, and the noise level."""

    x: Vector
    difference: Array
    level: Array


def no_echo(like: Vector) -> Echo:
    """The echo at the start."""
    x = [filled_like(leaf, 0, float) for leaf in like]
    return Echo(x=x, difference=jnp.full((), jnp.inf, float), level=jnp.zeros(()))


def sensed(step: Step, memory: Memory) -> tuple[Noise, Memory]:
    """The noise on this step, and the new entry that counts the steps of calm."""
    if step.last_value is None:
        return Noise(), {}
    fallen: Any = 0.0
    if (seen := memory.get("evidence")) is not None:
        # Noise that has shown before may fall with the value, and is still no rounding.
        fallen = jnp.where(seen["unsteady"], 0.0, fallen_to(seen, step.last_value))
    changed = is_a_change(step.last_value, step.centre.value, fallen)
    calm = jnp.where(changed, 0, jnp.minimum(memory["calm"] + 1, CALM_STEPS))
    present = calm < CALM_STEPS
    level = jnp.where(present, memory["echo"]["level"], 0.0) if "echo" in memory else 0.0
    return Noise(present, level, present & (memory["calm"] == CALM_STEPS)), {"calm": calm}


def repeat_of(step: Step, echo: Echo, noise: Noise, generation: Generation) -> Repeat:
    """The echo's point, once if it is due. A pursuit has no use for the level."""
    due = jnp.where(generation.present, step.ends(_PERIOD), has_full_metric(step.space.size))
    due &= noise.present & jnp.isfinite(echo["difference"])
    x = step.space.settle(step.space.layout.pack(echo["x"]))
    return Repeat(x, due.astype(jnp.int32))


def level_after(level: Array, error: Array) -> Array:
    """The level after an echo that was off by `error`, unless that is not finite."""
    rate = jnp.where(level > 0, _RATE, 1.0)
    # A mean of roots forgets fast enough for noise that falls with the value.
    mean = ((1 - rate) * jnp.sqrt(level) + rate * jnp.sqrt(jnp.abs(error))) ** 2
    return jnp.where(jnp.isfinite(error), mean, level)


def next_echo(
    step: Step, echo: Echo, noise: Noise, again: Array, probes: Probes, end: Point
) -> Echo:
    """The echo of a step that found `again` at the last one's point, and ended at `end`."""
    level = level_after(noise.level, again - step.centre.value - echo["difference"])
    other = select(probes.best.value == end.value, step.centre, probes.best)
    x = step.space.unpack([part.astype(float) for part in other.x])
    return Echo(x=x, difference=other.value - end.value, level=level)
