"""What a generation's ranks are worth: the weights and learning rates of Hansen's CMA-ES."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Up to this many values, comparing all pairs is quicker than sorting.
_MOST_COMPARED = 512


def weights_by_rank(values: Array) -> tuple[Array, Array]:
    """Weights on the better half of the values and on the worse half. Each sums to 1, or is 0.

    Equal values share their mean rank, so points beyond a wall are all in the worse half.
    """
    flat = values.ravel()
    few = flat.size <= _MOST_COMPARED
    ordered, method = (flat, "compare_all") if few else (jnp.sort(flat), "sort")
    below, up_to = (jnp.searchsorted(ordered, flat, v, method=method) for v in ("left", "right"))
    ranks = (below + up_to + 1).astype(float) / 2
    merit = jnp.log((flat.size + 1) / 2 / ranks).reshape(values.shape)
    better, worse = jnp.maximum(merit, 0), jnp.maximum(-merit, 0)
    # With all ranks equal, the logarithms are 0 but for rounding.
    return better / jnp.maximum(better.sum(), 1e-3), worse / jnp.maximum(worse.sum(), 1e-3)


class Rates(NamedTuple):
    """How much one step changes what a population knows."""

    path: Array  # The weight of a step in the evolution path.
    # The factor that gives a move of random ranks the length of a standard normal vector.
    gain: float
    # The change of the radius, on a log scale, for a path twice as long as by chance.
    radius: Array
    rank_one: Array  # The weight of the path in the metric.
    rank_mu: Array  # That of the ranked points.


def rates_of(n: int, lines: int, size: Array, speedup: float) -> Rates:
    """The rates of a population of `size` steps with so many lines each, shared among the steps."""
    weights = np.log((lines + 0.5) / np.arange(1, lines + 1))
    few = float(weights.sum() ** 2 / np.sum(weights**2))
    mirrored = few / (1 - (few - 1) / (2 * lines - 1))
    mu = few * size
    path = (mu + 2) / (n + mu + 5)
    damping = 1 + path + 2 * jnp.maximum(jnp.sqrt((mu - 1) / (n + 1)) - 1, 0)
    rank_one = speedup * 2 / ((n + 1.3) ** 2 + mu)
    rank_mu = jnp.minimum(speedup * 2 * (mu - 1.75 + 1 / mu) / ((n + 2) ** 2 + mu), 1 - rank_one)
    return Rates(path / size, mirrored**0.5, path / damping / size, rank_one / size, rank_mu / size)
