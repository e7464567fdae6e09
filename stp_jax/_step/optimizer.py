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
from stp_jax._evaluation.direct import Direct, Objective
from stp_jax._evaluation.evaluator import evaluation_if
from stp_jax._evaluation.explanation import explained
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.objective import check_callable
from stp_jax._evaluation.terms import default_tolerance, read_output
from stp_jax._space.bounds import read_bounds
from stp_jax._space.space import read_flag
from stp_jax._step.method import Method
from stp_jax._step.state import State, evaluation_in, with_evaluation
from stp_jax._step.stepper import Stepper
from stp_jax._transforms import partitions
from stp_jax._transforms.chains import select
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

    def init(self, params: Any, value: Any = None, *, like: Any = None) -> State:
        """Makes the state for a run from `params`.

        Args:
            params: Any pytree. Its floating-point leaves are optimized.
            value: The objective at `params`, as a number or `Terms`. Giving it declares that the
                objective stays the same from step to step, which saves one evaluation a step.
                Leave it out for minibatches and noise: each step then evaluates the centre again.
            like: For a changing objective that returns `Terms`, their shapes:
                `jax.eval_shape(fun, params, batch)`.
        """
        with own_arithmetic(), on_mesh_of(params):
            self._stepper.check_start(params)
            space = self._stepper.space(params)
            form = self._stepper.method.kept_terms(space, _form_shown(value, like))
            state = self._stepper.init(space, form, fixed=value is not None)
            if value is not None:
                known = read_output("value is", _first_of_a_pair(value))
                packed = form.packed("value has", known, default_tolerance(space.x))
                # The copy keeps the caller's value alive when the state is donated.
                state = with_evaluation(state, form.evaluation(packed.copy()))
            return placed_like(space.leaves, state)

    def update(
        self,
        key: chex.PRNGKey,
        params: Any,
        state: State,
        value_fn: Callable[..., Any],
        *args: Any,
        has_aux: bool = False,
    ) -> tuple[Any, ...]:
        """Takes one step, and returns the new parameters (not deltas) and the new state.

        Args:
            key: A PRNG key. The step count is mixed in, so one key serves a whole run.
            params: The parameters that the last step returned.
            state: The state that `init` or the last step returned.
            value_fn: Called as `value_fn(params, *args)`. Returns one real number, or `Terms`.
            *args: The same for every point of this step: a minibatch, for instance.
            has_aux: Says that `value_fn` returns `(value, aux)`. The `aux` of the parameters that
                came in is then returned third. On a fixed objective, that takes one evaluation,
                unless the optimizer has a `width`.
        """
        key_data = random_bits.key_words(key)
        with own_arithmetic(), on_mesh_of(params):
            space = self._stepper.space(params)
            fixed = self._stepper.check_state(space, state)
            check_callable("value_fn", value_fn)
            evaluate = Direct(_objective(value_fn, state, has_aux), space, args)
            x, state = space.clip(space.x), jax.tree.map(jnp.asarray, state)
            # With a width, the step's one call evaluates the centre anyway.
            alone = self._stepper.method.width is None
            if fixed and space.box is not None:
                # The carried value belongs to the point outside, if the centre was moved in.
                moved, known = space.is_outside(), evaluation_in(state)
                if alone:
                    state = with_evaluation(state, evaluation_if(evaluate, moved, x, known))
                else:
                    state = with_evaluation(state, select(moved, known.failed(), known))
            if (
                fixed
                and has_aux
                and (alone or not self._stepper.plan(space, state).evaluates_the_parameters())
            ):
                evaluate.for_its_aux(x)
            x, state = self._stepper.step(key_data, space, x, state, evaluate)
            leaves, treedef = jax.tree.flatten(params)
            pairs = zip(space.among_fixed(x), leaves, strict=True)
            leaves = [old if new is None else vectors.typed_like(new, old) for new, old in pairs]
        return jax.tree.unflatten(treedef, leaves), state, *[evaluate.aux] * bool(has_aux)

    def explain(
        self,
        params: Any,
        state: State,
        value_fn: Callable[..., Any],
        *args: Any,
        has_aux: bool = False,
    ) -> dict[str, str]:
        """Says for each matrix in `params` whether a step's points share it, and if not, why.

        The arguments are those of `update`. It traces one step, and evaluates nothing.

        Examples:
            >>> opt = stp_jax.stp(0.1, directions.low_rank())
            >>> params = {"squashed": jnp.ones((20, 20)), "plain": jnp.ones((20, 20))}
            >>> loss = lambda p, x: jnp.sum(x @ p["plain"] @ jnp.tanh(p["squashed"]))
            >>> opt.explain(params, opt.init(params), loss, jnp.ones(20))  # doctest: +ELLIPSIS
            {"['plain']": 'low-rank', "['squashed']": 'multiplied out for tanh at ...'}
        """
        verdicts: dict[str, str] = {}

        def step() -> None:
            space = self._stepper.space(params)
            self._stepper.check_state(space, state)
            evaluate = Direct(_objective(value_fn, state, has_aux), space, nnx_objects.copied(args))
            key_data, arrays = jnp.zeros(2, jnp.uint32), jax.tree.map(jnp.asarray, state)
            self._stepper.step(key_data, space, space.x, arrays, evaluate)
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


def _first_of_a_pair(output: Any) -> Any:
    """What an objective returned, less its `aux` if it has one."""
    return output[0] if isinstance(output, tuple) and len(output) == 2 else output


def _form_shown(value: Any, like: Any) -> Form:
    if value is not None and like is not None:
        raise ValueError(
            "Give value for a fixed objective or like for a changing one, but not both."
        )
    if value is None and like is None:
        return Form()
    if like is None:
        return Form.of(read_output("value is", _first_of_a_pair(value)))
    return Form.of(jax.eval_shape(lambda v: read_output("like is", v), _first_of_a_pair(like)))


def _objective(value_fn: Callable[..., Any], state: State, has_aux: bool) -> Objective:
    return Objective("value_fn", value_fn, Form.kept_in(state.memory), bool(has_aux))


def make_optimizer(method: Method, mask: Any, lower: Any, upper: Any) -> Optimizer:
    """The optimizer that runs `method` on what `mask` leaves free, between the bounds."""
    if not isinstance(mask, jax.tree_util.Partial):
        # Python booleans stay static in a compiled driver, where arrays would be traced.
        mask = jax.tree.map(lambda flag: read_flag(flag) if is_array(flag) else flag, mask)
    return Optimizer(Stepper(method, mask, read_bounds(lower, upper)))


def stepper_of(optimizer: Any) -> Stepper:
    """The `Stepper` inside an optimizer, for the drivers."""
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be an stp_jax.Optimizer, but got {type(optimizer).__name__}. "
            "Call a factory to make one, for example stp_jax.stp()."
        )
    return optimizer._stepper
