"""The limited-memory metric: Nocedal's L-BFGS, for O(n) numbers.

The axes stay on the coordinates. The last few secants correct the Newton step for how the
parameters are coupled.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from stp_jax._methods.adaptive.metrics.diagonal import Diagonal
from stp_jax._methods.adaptive.metrics.metric import Quadratic
from stp_jax._transforms.chains import select

# The number of secants that are kept. Each takes 2n numbers.
_SECANTS = 20
# The measured curvatures must fit each secant better by this, on a log scale, to be preferred.
_CLEARLY = 0.2


class LimitedMemory(Diagonal):
    """Its model has three more entries.

    `first_axes` are those that it began with. `steps` and the gradient's `changes` over them are
    the secants, newest first, in units of those axes. Each pair is scaled to a product of 1, so a
    pair of zeros changes nothing.
    """

    def first_model(self, axes: Array) -> Quadratic:
        own: Any = {name: jnp.zeros((_SECANTS, self.size)) for name in ("steps", "changes")}
        return super().first_model(axes) | own | {"first_axes": axes.copy()}

    def secant_update(self, model: Any, step: Array, change: Array) -> Quadratic:
        """Keeps the pair if it shows positive curvature, and drops the oldest."""
        root, units = jnp.sqrt(jnp.sum(step * change)), model["axes"] / model["first_axes"]
        pair = {"steps": step / root * units, "changes": change / root / units}
        new = {name: jnp.concatenate([row[None], model[name][:-1]]) for name, row in pair.items()}
        return select(jnp.isfinite(pair["steps"] + pair["changes"]).all(), model | new, model)

    def newton_step(self, model: Any) -> Array:
        """The two-loop recursion."""
        units, secants = model["axes"] / model["first_axes"], (model["steps"], model["changes"])

        def remove(slopes: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            weight = jnp.sum(pair[0] * slopes)
            return slopes - weight * pair[1], weight

        def restore(way: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, None]:
            step, change, weight = entry
            return way + (weight - jnp.sum(change * way)) * step, None

        slopes, weights = lax.scan(remove, model["slopes"] / units, secants)
        way = slopes / _initial_hessian(model["curvatures"] / units**2, *secants)
        return -lax.scan(restore, way, (*secants, weights), reverse=True)[0] / units


def _initial_hessian(curvatures: Array, steps: Array, changes: Array) -> Array:
    """The diagonal that the secants correct: a constant, or the curvatures that were measured.

    The curvatures undo any scaling of the parameters. But an uneven diagonal also moves them along
    directions that hardly change the value, which spoils an inverse problem. So they are taken only
    if they explain the secants clearly better than a constant does.
    """
    known = steps.any(axis=1)

    def misfit(diagonal: Array) -> Array:
        # By Cauchy and Schwarz the product is at least 1, and is 1 if the diagonal is the Hessian.
        products = (steps**2 * diagonal[None]).sum(1) * (changes**2 / diagonal[None]).sum(1)
        return jnp.mean(jnp.log(products), where=known)

    even = jnp.full_like(curvatures, curvatures.mean())
    diagonal = jnp.where(misfit(curvatures) + _CLEARLY < misfit(even), curvatures, even)
    # As usual, it is scaled to agree with the newest secant.
    return diagonal * jnp.where(known[0], jnp.sum(changes[0] ** 2 / diagonal), 1)
