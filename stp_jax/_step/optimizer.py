"""The `Optimizer`: a method, wrapped in all that is the same for every method."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import programs, random_bits, vectors
from stp_jax._arrays.checks import is_array, is_traced
from stp_jax._arrays.vectors import Vector
from stp_jax._step import state as states
from stp_jax._step.bounds import Bounds, read_bounds
from stp_jax._step.evaluation import Direct, Evaluator, Search
from stp_jax._step.method import Method, Step
from stp_jax._step.objective import check_callable, read_value
from stp_jax._step.points import Point, rounding_of
from stp_jax._step.space import Space, make_space, read_flag
from stp_jax._step.state import State

# Two compilations of one objective may round differently. A change of this many is no noise.
_ROUNDINGS = 30


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stepper:
    """The step that `update` and all drivers share, as a pytree of its settings."""

    method: Method
    mask: Any
    bounds: Bounds | None

    def space(self, params: Any) -> Space:
        """The space that this optimizer searches."""
        return make_space(params, self.mask, self.bounds)

    def init(self, space: Space, value: Array, *, fixed: bool) -> State:
        """The state at a start whose value is `value`."""
        learned = self.method.init(space, fixed=fixed)
        return states.initial_state(space.signature(), value, learned, fixed=fixed)

    def step(
        self, words: Array, space: Space, x: Vector, state: State, evaluate: Evaluator
    ) -> tuple[Vector, State]:
        """One step from `x`, which lies in the box, with the key whose words are `words`."""
        overflow = state.memory["overflow"]
        value, changed = state.value.astype(float), None
        if not states.is_fixed(state, space.signature()):
            value, before = evaluate.value(x), value
            changed = jnp.isfinite(before) & (
                jnp.abs(value - before) > _ROUNDINGS * rounding_of(before)
            )
        step = Step(
            space=space,
            centre=Point(x, value),
            count=state.count,
            overflow=overflow[0],
            seed=lambda stream: random_bits.step_seed(words, state.count, stream, overflow),
            evaluate=evaluate,
            changed=changed,
        )
        point, stepsize, memory = self.method.step(step, state.memory)
        return point.x, states.advanced(state, evaluate.num_evals, point.value, stepsize, memory)

    def check_state(self, space: Space, state: State) -> bool:
        """Refuses a state made for other parameters or another method. Returns `is_fixed`."""
        fixed = states.is_fixed(state, space.signature())
        expected = jax.eval_shape(lambda: self.init(space, state.value, fixed=fixed))
        if jax.tree.map(jnp.shape, expected) != jax.tree.map(jnp.shape, state):
            raise ValueError(
                "state was made by another kind of optimizer. Make it with this optimizer's init."
            )
        return fixed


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
        known = read_value("value is", jnp.inf if value is None else value)
        # A copy, so that donating the state leaves the caller's value alive.
        return self._stepper.init(
            self._stepper.space(params), known.copy(), fixed=value is not None
        )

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
        space = self._stepper.space(params)
        fixed = self._stepper.check_state(space, state)
        check_callable("value_fn", value_fn)
        state = jax.tree.map(jnp.asarray, state)
        evaluate = Direct("value_fn", value_fn, space, args)
        x = space.clip(space.x)
        if fixed and space.box is not None:
            # The carried value belongs to the point outside, if the centre was moved in.
            again = Search(
                1, lambda c: c[0], lambda c: x, lambda c, value: (jnp.bool_(False), value)
            )
            _, value = evaluate.search(
                again, (~space.box.holds(space.x), state.value.astype(float))
            )
            state = state._replace(value=value.astype(state.value.dtype))
        x, state = self._stepper.step(words, space, x, state, evaluate)
        leaves = jax.tree.leaves(params)
        return space.merge(
            list(map(vectors.typed_like, x, (leaves[i] for i in space.moving)))
        ), state

    def _settings(self) -> Hashable:
        def hashable(leaf: Any) -> Hashable:
            if is_traced(leaf):
                return id(leaf)
            if is_array(leaf):
                return leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()
            return programs.cache_key(leaf)

        return programs.structure_key(self._stepper), *map(hashable, jax.tree.leaves(self._stepper))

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
