"""Pursuit's directions: random signs or their outer products, stretched by the diagonal metric."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._arrays.outer import OuterSum
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._evaluation.evaluator import is_lean
from stp_jax._laws.dense import dense_direction
from stp_jax._laws.low_rank import low_rank_direction, twin_seed
from stp_jax._methods.adaptive.diagonal import Groups, dense_share
from stp_jax._methods.lines import Forked, Lines, random_lines
from stp_jax._methods.outer_lines import Bent, outer_lines
from stp_jax._transforms.chains import select


@dataclasses.dataclass(frozen=True)
class Rays:
    """What shapes the directions of a step.

    Attributes:
        x: The centre.
        scales: The initial stepsizes.
        groups: The groups of the metric.
        factors: Its factors, as they are stored.
        radius: The length of a direction, before both.
        focus: From a line to the weights that confine it to a group.
        grouped: Whether they apply.
    """

    x: Vector
    scales: Vector
    groups: Groups
    factors: Vector
    radius: Array
    focus: Callable[[Array], Vector]
    grouped: Any

    def lines(self, seed: Callable[[Any], Seed], size: int, bent: Any) -> Lines:
        """So many lines. Unless `bent` is plain False, they go back along twins if it holds."""
        n, layout = self.groups.space.size, self.groups.space.layout
        lean, factors = is_lean(n, self.groups.tau), self.groups.packed(self.factors)

        def lengths(line: Array) -> Vector:
            shares = [
                jnp.where(self.grouped, weight * jnp.abs(factor), dense_share(factor))
                for weight, factor in zip(self.focus(line), factors, strict=True)
            ]
            pairs = zip(self.groups.of_entries(shares), self.scales, strict=True)
            return [share * scale.astype(jnp.float32) for share, scale in pairs]

        def dense(line: Array, seed: Seed) -> Scaled:
            signs = dense_direction(
                seed, self.x, layout, random_bits.to_sign, unit=False, lean=lean
            )
            pairs = zip(signs.leaves, lengths(line), strict=True)
            parts = [part * length.astype(part.dtype) for part, length in pairs]
            return Scaled(parts, signs.scale).times(self.radius)

        def low_rank(line: Array, *mix: Array) -> OuterSum:
            signs = low_rank_direction(seed(line), self.x, layout, rank=1)
            if mix:
                signs = signs.mixed(
                    low_rank_direction(twin_seed(seed(line)), self.x, layout, rank=1), *mix
                )
            return signs.weighted(lengths(line)).times(self.radius)

        def either_seed(line: Array) -> Seed:
            own = seed(line % size)
            return select(bent & (line >= size), twin_seed(own), own)

        if is_low_rank(self.groups, self.scales):
            return (
                outer_lines(low_rank, size, n) if bent is False else Bent(low_rank, size, n, bent)
            )
        if bent is False or lean:
            return random_lines(dense, seed, size, lean=lean)
        return Forked(
            random_lines(lambda line, s: dense(line % size, s), either_seed, 2 * size, lean=False)
        )


def can_bend(groups: Groups, scales: Vector) -> bool:
    """Whether twins come cheap. Lines that are drawn again for each use would cost twice."""
    return is_low_rank(groups, scales) or not is_lean(groups.space.size, groups.tau)


def is_low_rank(groups: Groups, scales: Vector) -> bool:
    """Whether the layout has factored leaves, and each has one length for all its entries."""
    layout = groups.space.layout
    pairs = zip(layout.parts, scales, strict=True)
    even = all(scale.size == 1 for part, scale in pairs if part[0] in layout.factored)
    return bool(layout.factored) and even and not groups.by_entry
