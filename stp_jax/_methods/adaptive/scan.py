"""For many minima: long three-point steps from the best point, along one axis at a time.

A point that is right in most entries is spoilt by any long step that moves them all. A scan leaves
them as they are, and finds the minima that differ from it in one entry.

In a finite box, the run also opens with a scan, whose lines move several entries at once. A local
search would spend a small budget wherever it happens to start.
"""

import dataclasses
import math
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
# An opening has about this many lines, each of which moves this share of the entries.
_OPENING_LINES, _MOVED = 32, 0.7
# A line's reach in widths of the box is from this range. The folds make a box up to 1.5 wide.
_REACH = (0.3, 1.5)
# It needs few parameters, and a box that is no mere safeguard: at most so many initial stepsizes
# wide in some entry.
_MOST_OPENED, _WIDEST = 32, 30.0


class Memory(TypedDict):
    """The lines that this turn has tried. The opening counts up to 0."""

    tried: Array


@dataclasses.dataclass(frozen=True)
class Scan(Strategy[Memory]):
    """Tries the axes in turn, `tau` a step."""

    name = "scan"

    def init(self) -> Memory:
        """With an opening if the box suits one. It ends where a sweep can begin."""
        if not self._may_open():
            return Memory(tried=jnp.int32(0))
        spans, sweep = self._spans(), math.ceil(self.space.size / self.tau) * self.tau
        snug = (spans > 0) & (spans <= _WIDEST * self.flat_scales())
        lines = math.ceil(_OPENING_LINES / sweep) * sweep
        return Memory(tried=jnp.where(jnp.isfinite(spans).all() & snug.any(), jnp.int32(-lines), 0))

    def lines(self, step: Step, memory: Memory) -> Proposal:
        n, (shortest, longest) = self.space.size, _LENGTHS
        line = memory["tried"] + jnp.arange(self.tau, dtype=jnp.int32)
        words = random_bits.bits(step.seed(0), line.astype(jnp.uint32))
        within = (random_bits.to_uniform(words).astype(float) + 1) / 2
        share = ((line // n % _LINES).astype(float) + within) / _LINES
        lengths = longest * (shortest / longest) ** share
        on_axis = (line % n)[:, None] == jnp.arange(n, dtype=jnp.int32)[None]
        rows = jnp.where(on_axis, self.flat_scales()[None], 0.0)
        if self._may_open():
            rows = jnp.where(memory["tried"] < 0, self._across_the_box(step), rows)
            lengths = jnp.where(memory["tried"] < 0, 1.0, lengths)
        return Proposal(self.as_lines(rows, lengths), lengths[0] * jnp.linalg.norm(rows[0]))

    def learn(self, step: Step, memory: Memory, ending: Ending) -> Memory:
        return Memory(tried=memory["tried"] + self.tau)

    def has_ended(self, memory: Memory, record: Array) -> Array:
        return memory["tried"] >= _LINES * self.space.size

    def begun(self, memory: Memory, turn: Turn) -> Memory:
        return Memory(tried=jnp.int32(0))

    def _may_open(self) -> bool:
        return self.space.box is not None and self.space.size <= _MOST_OPENED

    def _across_the_box(self, step: Step) -> Array:
        n, (least, most) = self.space.size, _REACH
        words = random_bits.bits(step.seed(1), jnp.arange(self.tau * (2 * n + 1), dtype=jnp.uint32))
        draws = (random_bits.to_uniform(words).astype(float).reshape(self.tau, -1) + 1) / 2
        shares, dice, reach = 2 * draws[:, :n] - 1, draws[:, n:-1], draws[:, -1:]
        moves = dice <= jnp.maximum(_MOVED, dice.min(axis=1, keepdims=True))
        spans = self._spans()[None]
        rows = (least + (most - least) * reach) * shares * spans
        return jnp.where(moves & jnp.isfinite(spans), rows, 0.0)

    def _spans(self) -> Array:
        assert self.space.box is not None
        return self.space.layout.to_flat(
            [
                jnp.broadcast_to(high.astype(float) - low.astype(float), part.shape)
                for low, high, part in zip(*self.space.box, self.space.x, strict=True)
            ]
        )
