"""Runs the trials of a traced objective, each in a *lane*: one row of a vmapped program.

The user's functions are wrapped for that, with clear errors for what cannot be traced.
"""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._checks import is_array, is_real
from stp_jax._evaluation import nnx_objects
from stp_jax._evaluation.objective import needs_values
from stp_jax._transforms import programs
from stp_jax._transforms.batching import batched_if_possible, calls_back, warn_of_unbatched
from stp_jax._transforms.debugging import users_code
from stp_jax._transforms.traces import traced
from stp_jax._tuning.active_trial import (
    ActiveTrial,
    Ended,
    ExpectedOutput,
    Reading,
    WorkerPool,
    read,
)
from stp_jax._tuning.knob import Choice, Knob, Real
from stp_jax._tuning.space import KnobSpace
from stp_jax._tuning.staged import Staged, split_carry

_HOST = "call tune(stp_jax.host(fun), ...), which gives fun plain Python values"
# JAX reports a traced shape or index as one of Python's own errors.
_OF_A_TRACER = re.compile(r"Tracer|Traced<|must be (static|concrete)")


class Lanes(WorkerPool):
    """The lanes, whose programs last until `stack` is closed. A plain objective has one stage."""

    def __init__(
        self,
        fun: Callable[..., Any],
        space: KnobSpace,
        args: tuple[Any, ...],
        size: int,
        expected: ExpectedOutput,
        stack: ExitStack,
    ) -> None:
        self._space, self._dtypes = space, _dtypes_of(space)
        self.size, self.dtype = size, jnp.result_type(float)
        self._active: dict[int, ActiveTrial] = {}
        self._columns = [np.zeros(size, dtype) for dtype in self._dtypes]
        example = KnobSpace(space.tree), [column[:1].reshape(()) for column in self._columns], args

        def bound(call: Callable[..., Any], source: Any, carry: Any) -> tuple[Any, programs.Bound]:
            call = traced(call, (*example, carry), source, stack)
            return call, programs.Bound(call, KnobSpace(space.tree), args)

        self._init, self._carries = None, []
        if isinstance(fun, Staged):
            stages = _Stages(fun, expected)
            init, self._init = bound(stages.init, fun.init, [])
            carry = [jnp.zeros_like(v) for v in jax.eval_shape(lambda: init(*example, [])[0])]
            self._carries = [jnp.broadcast_to(v, (size, *v.shape)) for v in carry]
            self._step = bound(stages.step, fun.step, carry)[1]
        else:
            self._step = bound(functools.partial(_whole_trial, fun, expected), fun, [])[1]

    def compile(self) -> None:
        """Runs the programs with no lane in use."""
        self._begin({})
        jax.block_until_ready(self._step(_at_once, *self._inputs({})))

    def work(
        self, trials: Sequence[ActiveTrial], ended: Ended, meanwhile: Callable[[], None]
    ) -> None:
        free = (lane for lane in range(self.size) if lane not in self._active)
        self._begin(dict(zip(free, trials, strict=False)))
        busy = len(self._active)
        while len(self._active) == busy:
            self._carries, readings = self._step(_at_once, *self._inputs(self._active))
            if self._init is not None:
                meanwhile()  # The step has only been sent off, so this runs beside it.
            values, excess, aux = jax.device_get(readings)
            for lane, active in sorted(self._active.items()):
                metrics = {name: column[lane].item() for name, column in aux.items()}
                reading = Reading(tuple(column[lane] for column in values), excess[lane], metrics)
                if self._init is None:
                    active.last = reading
                elif active.take(reading):
                    continue
                ended(active.number, self._active.pop(lane).trial())

    def _begin(self, trials: dict[int, ActiveTrial]) -> None:
        # A program that is still running may be reading the old columns.
        self._columns = [column.copy() for column in self._columns]
        for lane, active in trials.items():
            for column, value in zip(
                self._columns, self._space.values(active.setting), strict=True
            ):
                column[lane] = value
        self._active |= trials
        if self._init is not None:
            self._carries = self._init(_begun, *self._inputs(trials))

    def _inputs(self, lanes: dict[int, ActiveTrial]) -> tuple[Any, ...]:
        return self._columns, self._carries, np.isin(np.arange(self.size), list(lanes))


def _begun(init: Callable[..., Any], *inputs: Any) -> Any:
    """The carries, with a new one in each lane that is used."""
    return _in_turn(lambda space, values, args, _: init(space, values, args, []), *inputs)[0]


def _in_turn(
    call: Callable[..., Any], space: KnobSpace, args: Any, columns: Any, carries: Any, used: Array
) -> Any:
    """The carries and readings after `call` in each lane that is `used`."""
    lanes = jnp.nonzero(used, size=len(used))[0]

    def outputs(lane: Any) -> Any:
        values, carry = jax.tree.map(lambda v: v[lane], (columns, carries))
        return call(space, values, args, carry)

    def fill_in(index: Array, found: Any) -> Any:
        return jax.tree.map(
            lambda v, new: v.at[lanes[index]].set(new), found, outputs(lanes[index])
        )

    shapes = jax.eval_shape(outputs, 0)[1]
    placeholder = jax.tree.map(lambda v: jnp.zeros((len(used), *v.shape), v.dtype), shapes)
    return jax.lax.fori_loop(
        jnp.int32(0), used.sum(dtype=jnp.int32), fill_in, (carries, placeholder)
    )


def _at_once(
    call: Callable[..., Any], space: KnobSpace, args: Any, columns: Any, carries: Any, used: Array
) -> Any:
    """Runs `call` in all lanes as one vmapped call. An unused lane runs a copy of a used one."""
    in_turn = functools.partial(_in_turn, call, space, args, columns, carries, used)

    def lane(values: list[Array], carry: Any) -> Any:
        return call(space, values, args, carry)

    def together() -> Any:
        sources = jnp.where(used, jnp.arange(len(used)), jnp.argmax(used))
        return jax.vmap(lane)(*jax.tree.map(lambda v: v[sources], (columns, carries)))

    def batched() -> Any:
        # Nobody can see a copy being evaluated, unless the objective calls back to Python.
        first = jax.tree.map(lambda v: v[0], (columns, carries))
        if calls_back(jax.make_jaxpr(lane)(*first).jaxpr):
            return jax.lax.cond(used.all(), together, in_turn)
        placeholder = jax.tree.map(jnp.zeros_like, jax.eval_shape(together)[1])
        return jax.lax.cond(used.any(), together, lambda: (carries, placeholder))

    found, reason = (in_turn(), None) if len(used) == 1 else batched_if_possible(batched, in_turn)
    warn_of_unbatched(reason)
    return found


def _whole_trial(
    fun: Callable[..., Any],
    expected: ExpectedOutput,
    space: KnobSpace,
    values: Any,
    args: Any,
    carry: Any,
) -> tuple[Any, Reading]:
    """A plain objective, as a stage that has no use for its carry."""
    output = _call("fun", fun, space, values, args)
    if isinstance(output, Iterator):
        raise TypeError(
            "fun is a generator, which cannot be compiled. Write it with stp_jax.staged, or "
            f"{_HOST}."
        )
    return carry, read("fun returned", output, expected, traced=True)


class _Stages:
    """A staged objective on the arrays of its carry. `init` notes the rest, such as functions."""

    def __init__(self, fun: Staged, expected: ExpectedOutput) -> None:
        self._fun, self._expected = fun, expected
        self._treedef: Any = None

    def init(self, space: KnobSpace, values: Any, args: Any, _: Any) -> tuple[list[Any], None]:
        """The first carry."""
        carry = _call("init", self._fun.init, space, values, args)
        leaves, self._treedef = jax.tree.flatten(carry)
        arrays, self._types = list(map(_array, leaves)), _types(carry)
        self._static = [v if a is None else None for v, a in zip(leaves, arrays, strict=True)]
        return [array for array in arrays if array is not None], None

    def step(self, space: KnobSpace, values: Any, args: Any, arrays: Any) -> tuple[Any, Reading]:
        """The next carry, and the stage's reading."""
        each = iter(arrays)
        carry = self._treedef.unflatten([next(each) if v is None else v for v in self._static])
        output = _call("step", lambda *rest: self._fun.step(carry, *rest), space, values, args)
        carry, value = split_carry(output)
        before, after = self._types, _types(carry)
        for path in before | after:
            if before.get(path) != after.get(path):
                raise TypeError(
                    f"step changes carry{path} from {before.get(path, 'nothing')} to "
                    f"{after.get(path, 'nothing')}, but a carry keeps its structure, shapes and "
                    "dtypes. Have init return it as step does, with room for all that it will hold."
                )
        arrays = [array for array in map(_array, jax.tree.leaves(carry)) if array is not None]
        return arrays, read("step returned", value, self._expected, traced=True)


def _array(leaf: Any) -> Array | None:
    """A number or an array with a dtype that is not weak, or None for anything else."""
    if not is_array(leaf) and not isinstance(leaf, int | float | complex):
        return None
    array = jnp.asarray(leaf)
    return array.astype(array.dtype) if jax.typeof(array).weak_type else array


def _types(carry: Any) -> dict[str, str]:
    """The type of the leaf at each path, as text."""
    return {
        jax.tree_util.keystr(path): f"a {type(leaf).__name__}"
        if (array := _array(leaf)) is None
        else f"{array.dtype}{list(array.shape)}"
        for path, leaf in jax.tree.leaves_with_path(carry)
    }


def _call(name: str, fun: Callable[..., Any], space: KnobSpace, values: Any, args: Any) -> Any:
    try:
        with users_code():
            return fun(space.filled(values), *nnx_objects.copied(args))
    except (TypeError, ValueError, IndexError) as error:
        if not needs_values(error) and not _OF_A_TRACER.search(str(error)):
            raise
        whole = [key for key, knob in space.knobs.items() if not isinstance(knob, Real)]
        shapes = f"No shape, range() or list index can depend on {' or '.join(whole)}, and no "
        raise TypeError(
            f"{name} needs a concrete value, but its knobs are traced. {shapes if whole else 'No '}"
            "knob can go into `if`, float() or NumPy. Mask an array of the largest size, use "
            f"jnp.where, lax.switch or lax.fori_loop, or {_HOST}."
        ) from error


def on_arrays(fun: Callable[..., Any], space: KnobSpace) -> Callable[..., Any]:
    """For use without `jit`: `fun` for plain values, which it gets as it would in a lane."""
    dtypes = _dtypes_of(space)

    def call(settings: Any, *args: Any) -> Any:
        leaves = KnobSpace(settings).leaves
        values = map(jnp.asarray, (leaves[name] for name in space.knobs), dtypes)
        return _call("fun", fun, space, list(values), args)

    return call


def _dtypes_of(space: KnobSpace) -> list[np.dtype]:
    """The dtype in which each knob is traced."""
    for name, branches in space.branches.items():
        if branches:
            raise TypeError(
                f"An option of {name} holds a knob, but a traced fun gets the same knobs in every "
                f"trial. Put that knob beside the choice, or {_HOST}."
            )
    return [_dtype_of(name, knob) for name, knob in space.knobs.items()]


def _dtype_of(name: str, knob: Knob) -> np.dtype:
    values = knob.options if isinstance(knob, Choice) else (knob.low, knob.high)  # type: ignore
    for value in values:
        if np.ndim(value) != 0 if is_real(value) else not isinstance(value, bool | np.bool_):
            raise TypeError(
                f"{name} has the option {value!r}, but a traced fun can only get numbers. Number "
                f"the options and pick one with lax.switch, or {_HOST}."
            )
    given = np.array([np.asarray(value).item() for value in values])
    dtype = jax.dtypes.canonicalize_dtype(given.dtype if given.dtype.kind in "bf" else int)
    with np.errstate(over="ignore", under="ignore"):
        narrow = given.astype(dtype if given.dtype != object else float)
    lost = np.isinf(narrow) | (np.abs(narrow) < np.finfo(dtype).tiny) if dtype.kind == "f" else True
    if np.any(lost & (narrow != given)):
        raise ValueError(
            f"{name} is {knob}, which {dtype} cannot hold. Narrow it, turn on jax_enable_x64, "
            f"or {_HOST}."
        )
    return dtype
