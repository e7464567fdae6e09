"""The optimizer state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.vectors import stacked
from stp_jax._checks import INT32_MAX, is_traced
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.points import Evaluation
from stp_jax._step import formats
from stp_jax._transforms.shard_types import on_the_set_mesh, varying_like


class _Fields(NamedTuple):
    count: Array  # type: ignore[assignment]  # It hides tuple.count.
    num_evals: Array
    value: Array
    stepsize: Array
    memory: dict[str, Any]


class State(_Fields):
    """What an optimizer carries from step to step: a NamedTuple of plain arrays, and no key.

    Attributes:
        count: Steps taken. An int32 that stops at its largest value.
        num_evals: Calls of the objective by `update`. An int32 that stops at its largest value.
        value: The objective at the returned parameters, on the last step's arguments. If it
            failed there, the last finite value.
        stepsize: The last stepsize used, or 0 before the first step.
        memory: The optimizer's own arrays. Save them, but do not rely on what they are.
    """

    __slots__ = ()

    def __new__(cls, count: Any, num_evals: Any, value: Any, stepsize: Any, memory: Any) -> "State":
        # Both pickle and `State(**restored)` call this, so older formats are upgraded here. In
        # `update` it would be too late, as a scan's carry cannot change its structure.
        memory = formats.upgraded(memory, count, value)
        return super().__new__(cls, count, num_evals, value, stepsize, memory)


def initial_state(signature: str, value: Array, learned: dict[str, Any], *, fixed: bool) -> State:
    """The state before the first step. `learned` is the method's own part."""
    memory = {
        formats.label(signature, fixed): jnp.int32(formats.FORMAT_VERSION),
        "overflow": jnp.zeros(2, jnp.uint32),
        **({} if fixed else {"failures": jnp.int32(0)}),
        **learned,
    }
    return State(jnp.int32(0), jnp.int32(0), value, jnp.zeros((), value.dtype), memory)


def check_format(state: Any, order: str = "") -> None:
    """Refuses anything but a state that this release can read. `order` may name a likely slip."""
    if not isinstance(state, State):
        raise TypeError(
            f"state must be the State of init, update or a result, but got {type(state).__name__}. "
            f"{order}"
            "A checkpoint restored as a dict becomes one with stp_jax.State(**restored)."
        )
    version = state.memory.get(formats.label_in(state.memory), 0)
    if not is_traced(version) and np.max(np.asarray(version)) > formats.FORMAT_VERSION:
        raise ValueError(f"state has format {version}, of a later release. Upgrade stp_jax.")


def check_mode(state: State, *, fixed: bool) -> None:
    """Refuses a state of a changing objective for a fixed one, and the reverse."""
    if formats.label_in(state.memory).startswith("changing" if fixed else "fixed"):
        raise ValueError(
            f"state belongs to a run with stochastic={fixed}, so give that. From init, a state "
            "counts as stochastic unless it was given a value."
        )


def is_fixed(state: State, signature: str) -> bool:
    """Whether the state carries the centre's value. Refuses one made for other parameters."""
    check_format(state, "The order is update(key, params, state, value_fn, *args). ")
    if jnp.shape(state.count) != ():
        raise ValueError(
            f"state holds a batch of chains of shape {state.count.shape}. Use jax.vmap over "
            "update, or multistart."
        )
    label = formats.label_in(state.memory)
    if label in (formats.label(signature, True), formats.label(signature, False)):
        return label.startswith("fixed")
    made_for = label.split("_")[1][1:] if label else "unknown"
    raise ValueError(
        f"params do not match the state: their tree, shapes, dtypes or mask differ from those "
        f"given to init (entries to optimize: {signature.split('_')[0][1:]} now, {made_for} then). "
        "Call init with these params."
    )


def evaluation_in(state: State) -> Evaluation:
    """The evaluation of the parameters, as the state holds it."""
    terms = state.memory.get(Form.kept_in(state.memory).name)
    return jax.tree.map(lambda v: v.astype(float), Evaluation(state.value, terms))


def with_evaluation(state: State, found: Evaluation) -> State:
    """The state for parameters with this evaluation."""
    form = Form.kept_in(state.memory)
    terms = {form.name: found.terms.astype(state.value.dtype)} if form else {}
    return state._replace(value=found.value.astype(state.value.dtype), memory=state.memory | terms)


def is_feasible(state: State) -> Any:
    """Whether the parameters meet the objective's constraints. Takes NumPy too."""
    form = Form.kept_in(state.memory)
    return not form.constraints or form.is_feasible(state.memory[form.name])


def between_steps(state: State) -> State:
    """The state without the note of a broken step, which only a `host` run can take up."""
    return state._replace(memory={k: v for k, v in state.memory.items() if k != "unfinished"})


def advanced(state: State, num_evals: Any, found: Evaluation, stepsize: Any, learned: Any) -> State:
    """The state after one more step, with the types that it had."""
    # Steps that count can no longer hold go to a 64-bit counter, so directions keep changing.
    overflow = state.memory["overflow"]
    full = state.count == INT32_MAX
    carry = stacked([full, full & (overflow[0] == jnp.uint32(2**32 - 1))])
    new = State(
        count=saturating_add(state.count, 1),
        num_evals=saturating_add(state.num_evals, num_evals),
        value=state.value,
        stepsize=stepsize,
        memory={
            **state.memory,
            **learned,
            formats.label_in(state.memory): formats.FORMAT_VERSION,
            "overflow": overflow + carry.astype(jnp.uint32),
        },
    )
    new = jax.tree.map(
        lambda leaf, old: jnp.asarray(leaf, old.dtype), with_evaluation(new, found), state
    )
    return jax.tree.map(varying_like, state, on_the_set_mesh(new))


def saturating_add(count: Array, more: Any) -> Array:
    """`count + more`, stopping at the largest int32."""
    return jnp.minimum(count, INT32_MAX - more) + more
