"""The interface of a direction law, and the adapter for a law that a user wrote."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._checks import is_array, is_real
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.objective import call_objective
from stp_jax._evaluation.terms import read_output
from stp_jax._space.space import Space, make_space


class DrawContext(NamedTuple):
    """What a law may know when it draws a direction.

    Attributes:
        space: The moving leaves.
        x: The centre.
        count: The steps so far.
        objective: This step's objective, as a function of the moving leaves.
        args: Gives the objective's other arguments.
        low_memory: Whether the direction is too large to store.
        share: Where the direction stands among those of its step, from 0 to below 1.
    """

    space: Space
    x: Vector
    count: Any
    objective: Callable[[Vector], Array]
    args: Callable[[], tuple[Any, ...]] = tuple
    low_memory: bool = False
    share: Any = 0.0


class Law(abc.ABC):
    """A distribution of directions, over the whole pytree as one vector of n numbers."""

    # Whether drawing a direction twice is cheap and calls nothing of the user's.
    _redrawable: ClassVar[bool] = True

    @abc.abstractmethod
    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        """One direction, in the working dtypes of the moving leaves."""

    def _check(self, size: int) -> None:  # noqa: B027
        """Refuses a number of parameters that the law cannot serve."""

    def sample(
        self,
        key: chex.PRNGKey,
        params: Any,
        *,
        count: chex.Numeric = 0,
        value_fn: Callable[[Any], Any] | None = None,
    ) -> Any:
        """The direction that `stp` draws with this key at step `count`, shaped like `params`.

        Args:
            key: A PRNG key.
            params: Any pytree. Integer leaves get zeros.
            count: The step.
            value_fn: The objective, called as `value_fn(params)`. First-order laws need it.
        """
        space = make_space(params)
        self._check(space.size)

        def objective(x: Vector) -> Array:
            if value_fn is None:
                raise ValueError("This law needs the objective. Call sample(..., value_fn=f).")
            source, output = (
                "value_fn returned",
                call_objective("value_fn", value_fn, space.merge(x)),
            )
            return Form().packed(source, read_output(source, output), 0.0)

        seed = random_bits.step_seed(random_bits.key_words(key), count, 0)
        direction = self._draw(seed, DrawContext(space, space.x, count, objective)).entries()
        zeros = jax.tree.map(
            lambda v: jnp.zeros_like(v) if is_array(v) and is_real(v) else v, params
        )
        parts = [new.astype(old.dtype) for new, old in zip(direction, space.x, strict=True)]
        return dataclasses.replace(space, params=zeros).merge(parts)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserLaw(Law):
    """An object with a `sample` method, or a function with that method's signature."""

    source: Any
    _redrawable = False

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        treedef = jax.tree.structure(context.space.params)
        direction = getattr(self.source, "sample", self.source)(
            random_bits.as_key(seed),
            jax.tree.unflatten(treedef, context.space.among_fixed(context.x)),
            count=context.count,
            value_fn=lambda params: context.objective(
                context.space.clip(context.space.layout.pack(jax.tree.leaves(params)))
            ),
        )
        return Scaled(
            read_direction("The law in directions", jax.tree.leaves(direction), context.space), 1.0
        )


def read_direction(source: str, leaves: list[Any], space: Space) -> Vector:
    """The vector of the leaves that a user's function returned, if they fit the moving ones."""
    x = space.leaves
    shapes, expected = list(map(jnp.shape, leaves)), [leaf.shape for leaf in x]
    if shapes != expected:
        raise ValueError(
            f"{source} returned leaves of shapes {shapes}, but params has {expected}. "
            "Return a pytree shaped like params."
        )
    pairs = zip(leaves, x, strict=True)
    return space.layout.pack([jnp.asarray(new, vectors.working_dtype(old)) for new, old in pairs])


def as_law(directions: Any) -> Law:
    """The law that the argument `directions` stands for."""
    if isinstance(directions, Law):
        return directions
    uncalled = isinstance(directions, type) or (
        getattr(directions, "__module__", None) == "stp_jax.directions"
    )
    if uncalled or not callable(getattr(directions, "sample", directions)):
        raise TypeError(
            f"directions must be a law, but got {directions!r}. Call a factory, as in "
            "stp_jax.directions.sphere(), or give a function (key, params, *, count, value_fn)."
        )
    return UserLaw(directions)
