"""For many minima: long three-point steps from the best point, along one coordinate at a time.

A point that is right in most entries is spoilt by any long step that moves them all. A coordinate
scan leaves them as they are, and finds the minima that differ from it in one entry.

In a finite box the run also opens with a scan, whose lines move several entries at once, as in
hit-and-run search. A local search would spend a small budget wherever it happens to start.
"""

import dataclasses
import math
from typing import TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._arrays.vectors import Vector
from stp_jax._methods.adaptive.strategy import (
    SCAN,
    Context,
    Feedback,
    Proposal,
    Restart,
    Strategy,
    flat_scales,
    flat_spans,
)
from stp_jax._space.space import Space

# The steps' lengths in initial stepsizes. They fill this range evenly on a log scale.
_LENGTHS = (0.1, 10.0)
# A scan tries this many lines along each coordinate.
_LINES = 50
# An opening has about this many lines in all.
_OPENING_LINES = 32
# Each line of an opening moves this share of the entries.
_MOVED = 0.7
# The range of an opening line's reach, in widths of the box. The folds make a box up to 1.5 wide.
_REACH = (0.3, 1.5)
# A box that is wider than this many initial stepsizes in every entry is a mere safeguard.
_WIDEST = 30.0


class ScanMemory(TypedDict):
    """The number of lines that this scan has tried. The opening counts up to 0."""

    tried: Array


@dataclasses.dataclass(frozen=True)
class Scan(Strategy[ScanMemory]):
    """Tries the coordinates in turn, `tau` a step. If it `opens`, the space has bounds."""

    opens: bool
    name, role = "scan", SCAN

    def init(self, space: Space, scales: Vector) -> ScanMemory:
        """Plans an opening if the box suits one, of a length after which a sweep can begin."""
        if not self.opens:
            return ScanMemory(tried=jnp.int32(0))
        spans, sweep = flat_spans(space), math.ceil(space.size / self.tau) * self.tau
        snug = (spans > 0) & (spans <= _WIDEST * flat_scales(space, scales))
        lines = jnp.int32(math.ceil(_OPENING_LINES / sweep) * sweep)
        return ScanMemory(tried=jnp.where(jnp.isfinite(spans).all() & snug.any(), -lines, 0))

    @staticmethod
    def is_opening(memory: ScanMemory) -> Array:
        """Whether lines of the opening are left."""
        return memory["tried"] < 0

    @staticmethod
    def has_opened(memory: ScanMemory) -> Array:
        """Whether the scan's last step has ended the opening."""
        return memory["tried"] == 0

    def propose(self, context: Context, memory: ScanMemory) -> Proposal:
        n, (shortest, longest) = context.step.space.size, _LENGTHS
        line = memory["tried"] + jnp.arange(self.tau, dtype=jnp.int32)
        words = random_bits.bits(context.seed, line.astype(jnp.uint32))
        within = (random_bits.to_uniform(words).astype(float) + 1) / 2
        share = ((line // n % _LINES).astype(float) + within) / _LINES
        lengths = longest * (shortest / longest) ** share
        on_axis = (line % n)[:, None] == jnp.arange(n, dtype=jnp.int32)[None]
        rows = jnp.where(on_axis, context.flat_scales()[None], 0.0)
        if self.opens:
            rows = jnp.where(self.is_opening(memory), self._across_the_box(context), rows)
            lengths = jnp.where(self.is_opening(memory), 1.0, lengths)
        return Proposal(context.as_lines(rows, lengths), lengths[0] * jnp.linalg.norm(rows[0]))

    def learn(self, context: Context, memory: ScanMemory, feedback: Feedback) -> ScanMemory:
        return ScanMemory(tried=memory["tried"] + self.tau)

    def is_done(self, context: Context, memory: ScanMemory, record: Array) -> Array:
        return memory["tried"] >= _LINES * context.step.space.size

    def restarted(self, context: Context, memory: ScanMemory, restart: Restart) -> ScanMemory:
        return ScanMemory(tried=jnp.int32(0))

    def _across_the_box(self, context: Context) -> Array:
        step, n, (least, most) = context.step, context.step.space.size, _REACH
        words = random_bits.bits(step.seed(1), jnp.arange(self.tau * (2 * n + 1), dtype=jnp.uint32))
        draws = (random_bits.to_uniform(words).astype(float).reshape(self.tau, -1) + 1) / 2
        shares, dice, reach = 2 * draws[:, :n] - 1, draws[:, n:-1], draws[:, -1:]
        moves = dice <= jnp.maximum(_MOVED, dice.min(axis=1, keepdims=True))
        spans = flat_spans(step.space)[None]
        rows = (least + (most - least) * reach) * shares * spans
        return jnp.where(moves & jnp.isfinite(spans), rows, 0.0)
