"""The optimizer state and its stored format."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.checks import INT32_MAX

FORMAT_VERSION = 1


class State(NamedTuple):
    """What an optimizer carries from step to step: plain arrays, and no key.

    Attributes:
        count: Steps taken. An int32 that stops at its largest value.
        num_evals: Calls of the objective by `update`. An int32 that stops likewise.
        value: The objective at the returned parameters, on the last step's arguments.
        stepsize: The last stepsize used, or 0 before the first step.
        memory: The optimizer's own arrays. Save them, but do not rely on what they are.
    """

    count: Array  # type: ignore[assignment]  # It hides tuple.count.
    num_evals: Array
    value: Array
    stepsize: Array
    memory: dict[str, Any]


def _label(signature: str, fixed: bool) -> str:
    # The mode and the parameters' layout must be known while tracing. As a dict key they are, and
    # every checkpoint library can still store the state.
    return f"{'fixed' if fixed else 'changing'}_{signature}"


def initial_state(signature: str, value: Array, learned: dict[str, Any], *, fixed: bool) -> State:
    """The state before the first step. `learned` is the method's own part."""
    memory = {
        _label(signature, fixed): jnp.int32(FORMAT_VERSION),
        "overflow": jnp.zeros(2, jnp.uint32),
        **learned,
    }
    return State(jnp.int32(0), jnp.int32(0), value, jnp.zeros((), value.dtype), memory)


def is_fixed(state: State, signature: str) -> bool:
    """Whether the state carries the centre's value. Refuses one made for other parameters."""
    if not isinstance(state, State):
        raise TypeError(
            f"state must be the State that init or update returned, but got {type(state).__name__}."
            " The order is update(key, params, state, value_fn, *args). A checkpoint restored "
            "as a dict becomes one with stp_jax.State(**restored)."
        )
    if state.count.shape != ():
        raise ValueError(
            f"state holds a batch of chains of shape {state.count.shape}. Use jax.vmap over update."
        )
    for fixed in (True, False):
        if _label(signature, fixed) in state.memory:
            return fixed
    labels = [name for name in state.memory if name.startswith(("fixed_", "changing_"))]
    made_for = labels[0].split("_")[1][1:] if labels else "unknown"
    raise ValueError(
        f"params do not match the state: their tree, shapes, dtypes or mask differ from those "
        f"given to init (entries to optimize: {signature.split('_')[0][1:]} now, {made_for} then). "
        "Call init with these params."
    )


def advanced(state: State, num_evals: Any, value: Array, stepsize: Any, learned: Any) -> State:
    """The state after one more step, with the dtypes that it had."""
    # Steps that count can no longer hold go to a 64-bit counter, so directions keep changing.
    overflow = state.memory["overflow"]
    full = state.count == INT32_MAX
    carry = jnp.stack([full, full & (overflow[0] == jnp.uint32(2**32 - 1))])
    new = State(
        count=saturating_add(state.count, 1),
        num_evals=saturating_add(state.num_evals, num_evals),
        value=value,
        stepsize=stepsize,
        memory={**state.memory, **learned, "overflow": overflow + carry.astype(jnp.uint32)},
    )
    return jax.tree.map(lambda leaf, old: jnp.asarray(leaf, old.dtype), new, state)


def saturating_add(count: Array, more: Any) -> Array:
    """`count + more`, stopping at the largest int32."""
    return jnp.minimum(count, INT32_MAX - more) + more
