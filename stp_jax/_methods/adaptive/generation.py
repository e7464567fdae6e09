"""The points of a population's step: lines that cross at its mean, and the choice among them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Displacement, Scaled, Sum
from stp_jax._evaluation.points import Evaluation, best_of, is_better
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._transforms.devices import row

# Ranks need this many lines on one key. Those that `tau` has no room for are evaluated one by one.
LEAST_LINES = 4


class Generation(NamedTuple):
    """Lines that cross at a mean, which need not be the centre. The last `tau` are the batch.

    Point 0 is the mean, and points 2i + 1 and 2i + 2 are the ends of line i.
    """

    mean: Array  # The way from the centre to the mean.
    steps: Array  # The way from there along each line.
    directions: Array  # The same before the metric was applied.
    margin: Array  # Under noise, the mean is taken if it is no more than this above the centre.
    present: Array  # Whether the step has a generation at all. If not, all the rest is 0.

    @staticmethod
    def none(n: int, tau: int) -> "Generation":
        """No generation."""
        lines = jnp.zeros((max(tau, LEAST_LINES), n))
        return Generation(jnp.zeros(n), lines, lines, jnp.zeros(()), jnp.bool_(False))

    def line_of(self, point: Array) -> tuple[Array, Array]:
        """The line of a point, and the point's sign on it."""
        sign = jnp.where(point == 0, 0.0, jnp.where(point & 1 == 1, 1.0, -1.0))
        return row(self.steps, jnp.maximum(point - 1, 0) >> 1), sign

    def way_to(self, space: Space, point: Array) -> Displacement:
        """From the centre to a point."""
        line, sign = self.line_of(point)
        return self.from_mean(space, Scaled(space.layout.from_flat(line, space.x), sign))

    def from_mean(self, space: Space, displacement: Displacement) -> Displacement:
        """From the centre to where a displacement leads from the mean."""
        return Sum(space.layout.from_flat(self.mean, space.x), displacement)


class Selection(NamedTuple):
    """A generation, the evaluations of its points, and the one that the step ends at, or −1."""

    generation: Generation
    evaluations: Evaluation
    chosen: Array


def num_singles(tau: int) -> int:
    """The points of a generation that lie outside the batch."""
    return 1 + 2 * max(LEAST_LINES - tau, 0)


def selected(
    generation: Generation, singles: Evaluation, probes: Probes, centre: Evaluation, noisy: Any
) -> Selection:
    """Chooses the point to move to. Under noise the best is mostly luck, so it is the mean."""

    def in_order(first: Array, plus: Array, minus: Array) -> Array:
        ends = jnp.concatenate([plus[:, None], minus[:, None]], axis=1)
        return jnp.concatenate([first, ends.reshape(-1, *first.shape[1:])])

    found = jax.tree.map(in_order, singles, probes.plus, probes.minus)
    point = jnp.where(noisy, 0, best_of(found))
    to_beat = centre._replace(value=centre.value + jnp.where(noisy, generation.margin, 0.0))
    taken = generation.present & is_better(found.at(point), to_beat)
    return Selection(generation, found, jnp.where(taken, point, -1))
