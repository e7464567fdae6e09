"""The `Optimizer`: `init` and `update`."""

from collections.abc import Callable, Hashable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from stp_jax._arrays import random_bits, vectors
from stp_jax._checks import is_array, is_traced
from stp_jax._evaluation import nnx_objects
from stp_jax._evaluation.direct import Direct
from stp_jax._evaluation.evaluator import value_if
from stp_jax._evaluation.explanation import explained
from stp_jax._evaluation.objective import check_callable, read_value
from stp_jax._space.bounds import read_bounds
from stp_jax._space.space import read_flag
from stp_jax._step.method import Method
from stp_jax._step.state import State
from stp_jax._step.stepper import Stepper
from stp_jax._transforms import partitions
from stp_jax._transforms.debugging import own_arithmetic
from stp_jax._transforms.devices import on_mesh_of, placed_like


class Optimizer:
    """A derivative-free optimizer: the pure functions `init` and `update`.

    Make one with `stp`, `pstp` or `adaptive`. It is immutable, and two with equal settings are
    equal, so one can be a static argument of `jax.jit`.
    """

    __slots__ = ("_stepper",)
    _stepper: Stepper

    def __init__(self, stepper: Stepper) -> None:
        object.__setattr__(self, "_stepper", stepper)

    def init(self, params: Any, value: chex.Numeric | None = None) -> State:
        """Makes the state for a run from `params`.

        Args:
            params: Any pytree. Its floating-point leaves are optimized.
            value: The objective at `params`. Giving it declares that the objective stays the
                same from step to step, which saves one evaluation a step. Leave it out for
                minibatches and noise: each step then evaluates the centre again.
        """
        with own_arithmetic(), on_mesh_of(params):
            self._stepper.check_start(params)
            space = self._stepper.space(params)
            known = read_value("value is", jnp.inf if value is None else value)
            # A copy, so that donating the state leaves the caller's value alive.
            state = self._stepper.init(space, known.copy(), fixed=value is not None)
            return placed_like(space.leaves, state)

    def update(
        self, key: chex.PRNGKey, params: Any, state: State, value_fn: Callable[..., Any], *args: Any
    ) -> tuple[Any, State]:
        """Takes one step, and returns the new parameters (not deltas) and the new state.

        Args:
            key: A PRNG key. The step count is mixed in, so one key serves a whole run.
            params: The parameters that the last step returned.
            state: The state that `init` or the last step returned.
            value_fn: Called as `value_fn(params, *args)`. Returns one real number.
            *args: The same for every point of this step: a minibatch, for instance.
        """
        words = random_bits.key_words(key)
        with own_arithmetic(), on_mesh_of(params):
            space = self._stepper.space(params)
            fixed = self._stepper.check_state(space, state)
            check_callable("value_fn", value_fn)
            evaluate = Direct("value_fn", value_fn, space, args)
            x, state = space.clip(space.x), jax.tree.map(jnp.asarray, state)
            if fixed and space.box is not None:
                # The carried value belongs to the point outside, if the centre was moved in.
                state = state._replace(value=value_if(evaluate, space.is_outside(), x, state.value))
            x, state = self._stepper.step(words, space, x, state, evaluate)
            leaves, treedef = jax.tree.flatten(params)
            pairs = zip(space.among_fixed(x), leaves, strict=True)
            leaves = [old if new is None else vectors.typed_like(new, old) for new, old in pairs]
        return jax.tree.unflatten(treedef, leaves), state

    def explain(
        self, params: Any, state: State, value_fn: Callable[..., Any], *args: Any
    ) -> dict[str, str]:
        """Says for each matrix in `params` whether a step's points share it, and if not, why.

        The arguments are those of `update`. It traces one step, and evaluates nothing.

        Examples:
            >>> opt = stp_jax.stp(0.1, directions.low_rank())
            >>> params = {"bent": jnp.ones((20, 20)), "plain": jnp.ones((20, 20))}
            >>> loss = lambda p, x: jnp.sum(x @ p["plain"] @ jnp.tanh(p["bent"]))
            >>> opt.explain(params, opt.init(params), loss, jnp.ones(20))  # doctest: +ELLIPSIS
            {"['bent']": 'multiplied out for tanh at ...', "['plain']": 'low-rank'}
        """
        verdicts: dict[str, str] = {}

        def step() -> None:
            space = self._stepper.space(params)
            self._stepper.check_state(space, state)
            evaluate = Direct("value_fn", value_fn, space, nnx_objects.copied(args))
            words, arrays = jnp.zeros(2, jnp.uint32), jax.tree.map(jnp.asarray, state)
            self._stepper.step(words, space, space.x, arrays, evaluate)
            verdicts.update(explained(space, evaluate))

        check_callable("value_fn", value_fn)
        with own_arithmetic(), on_mesh_of(params), jax.disable_jit(False):
            jax.eval_shape(step)
        return verdicts

    def _settings(self) -> Hashable:
        def hashable(leaf: Any) -> Hashable:
            if is_traced(leaf):
                return id(leaf)
            if is_array(leaf):
                return leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()
            return (type(leaf), leaf) if isinstance(leaf, Hashable) else id(leaf)

        return partitions.structure_key(self._stepper), *map(
            hashable, jax.tree.leaves(self._stepper)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optimizer) and self._settings() == other._settings()

    def __hash__(self) -> int:
        return hash(self._settings())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("An Optimizer is immutable. Make a new one with other settings.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Optimizer, (self._stepper,)

    def __repr__(self) -> str:
        return f"Optimizer({self._stepper.method})"


def make_optimizer(method: Method, mask: Any, lower: Any, upper: Any) -> Optimizer:
    """The optimizer that runs `method` on what `mask` leaves free, between the bounds."""
    if not isinstance(mask, jax.tree_util.Partial):
        # Python booleans stay static in a compiled driver, where arrays would be traced.
        mask = jax.tree.map(lambda flag: read_flag(flag) if is_array(flag) else flag, mask)
    return Optimizer(Stepper(method, mask, read_bounds(lower, upper)))


def stepper_of(optimizer: Any) -> Stepper:
    """The inside of an optimizer, for the drivers."""
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be an stp_jax.Optimizer, but got {type(optimizer).__name__}. "
            "Call a factory to make one, for example stp_jax.stp()."
        )
    return optimizer._stepper
