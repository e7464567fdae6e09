"""For many minima: long three-point steps from the best point, along one axis at a time.

A point that is right in most entries is spoilt by any long step that moves them all. A scan leaves
them as they are, and finds the minima that differ from it in one entry.
"""

import dataclasses
from typing import TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._methods.adaptive.strategy import Ending, Proposal, Strategy, Turn
from stp_jax._step.method import Step

# The steps' lengths in initial stepsizes. They fill this range evenly on a log scale.
_LENGTHS = (0.1, 10.0)
# The lines of a turn, along each axis.
_LINES = 50


class Memory(TypedDict):
    """The lines that this turn has tried."""

    tried: Array


@dataclasses.dataclass(frozen=True)
class Scan(Strategy[Memory]):
    """Tries the axes in turn, `tau` a step."""

    name = "scan"

    def init(self) -> Memory:
        return Memory(tried=jnp.int32(0))

    def lines(self, step: Step, memory: Memory) -> Proposal:
        n, (shortest, longest) = self.space.size, _LENGTHS
        line = memory["tried"] + jnp.arange(self.tau, dtype=jnp.int32)
        words = random_bits.bits(step.seed(0), line.astype(jnp.uint32))
        within = (random_bits.to_uniform(words).astype(float) + 1) / 2
        share = ((line // n % _LINES).astype(float) + within) / _LINES
        lengths = longest * (shortest / longest) ** share
        on_axis = (line % n)[:, None] == jnp.arange(n, dtype=jnp.int32)[None]
        rows = jnp.where(on_axis, self.flat_scales()[None], 0.0)
        return Proposal(self.as_lines(rows, lengths), lengths[0] * rows[0].sum())

    def learn(self, step: Step, memory: Memory, ending: Ending) -> Memory:
        return Memory(tried=memory["tried"] + self.tau)

    def has_ended(self, memory: Memory, record: Array) -> Array:
        return memory["tried"] >= _LINES * self.space.size

    def begun(self, memory: Memory, turn: Turn) -> Memory:
        return self.init()
