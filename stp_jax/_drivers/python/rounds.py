"""A run that waits in Python for the values of each round."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._arrays.vectors import Vector
from stp_jax._checks import INT32_MAX, is_transformed
from stp_jax._drivers.precision import HiddenGains
from stp_jax._drivers.python.replay import LazyPoints, ListedPoints, Replayed, replay
from stp_jax._drivers.result import Result
from stp_jax._drivers.run import Limits, first_state, objective_key, result_at, warn_of_noise
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.terms import Terms, default_tolerance, read_in_python
from stp_jax._step.state import State, between_steps, evaluation_in, with_evaluation
from stp_jax._step.stepper import Stepper
from stp_jax._transforms import programs
from stp_jax._transforms.debugging import own_arithmetic
from stp_jax._transforms.small_programs import FEW_PARAMETERS


class Position(NamedTuple):
    """Where a run stands. It is replaced as a whole, so that Ctrl-C never finds half of one.

    Attributes:
        x: The centre of the step at hand.
        state: The optimizer's state there.
        told: Room for the values of one step, or for its rows of terms.
        num_told: The number of values in `told`, or -1 while the centre has no value.
        partial: What has been `read` of the waiting round, by its point's index.
        replayed: The step on the told values, if it has been computed.
    """

    x: Vector
    state: State
    told: np.ndarray
    num_told: int
    partial: dict[int, Any]
    replayed: Replayed | None = None

    @property
    def num_evals(self) -> int:
        """The values that the run has had in all."""
        return int(self.state.num_evals) + 1 + self.num_told + len(self.partial)

    def moved_to(self, x: Vector, state: State) -> "Position":
        """The position before a step from `x`, whose value is in `state`."""
        return Position(x, state, self.told, 0, {})


def check_not_traced(*inputs: Any) -> None:
    """Refuses to start a Python loop under a transformation."""
    if is_transformed(*inputs):
        raise TypeError(
            "host and AskTell run a Python loop, so they cannot be under jit or vmap. "
            "Call them outside, and give host an executor to evaluate points in parallel."
        )


class Rounds:
    """Hands out the points of each round, and takes their values.

    Attributes:
        position: The run's position.
        form: The form of the terms that it keeps. It is empty until an evaluation shows them.
        cost: What a step costs.
        limits: The run's limits, with the default budget filled in.
        settings: A checksum of all that decides the points besides the position.
    """

    def __init__(
        self, stepper: Stepper, x0: Any, key_data: Array, limits: Limits | None, *, stochastic: bool
    ) -> None:
        check_not_traced(stepper, x0, key_data, limits)
        with own_arithmetic():
            self.space = stepper.space(x0)
        self._bound = programs.bind(stepper, x0, key_data, key=stepper.program_key(x0))
        self._stepper, self._fixed = stepper, not stochastic
        self._quick, self._warned = False, False
        self._first_position = _first_if_changing if stochastic else _first_if_fixed
        width = stepper.method.width
        none = Limits(None, None, None)
        self.limits = limits.or_default(self.space.size, width) if limits else none
        # A run with limits evaluates its start alone, as a compiled one does.
        self._start_is_in_a_batch = bool(width) and limits is None
        self._begin(Form(), self.space.leaves)
        self._gains = HiddenGains(resumed=False)

    def _begin(self, form: Form, leaves: list[Any]) -> None:
        """Stands at a start that has no value yet."""
        x, state, _, *checks = self._bound(self._first_position, leaves, None, form)
        self.settings, self.start_key = map(np.array, checks)
        row, dtype = (form.size + 1,) if form else (), state.value.dtype
        position, self._quick = Position(x, state, np.zeros((1, *row), dtype), -1, {}), False
        self.form, self.cost = form, jax.eval_shape(lambda: self._replay(position)).cost
        # This must not be set earlier, since that call was under a trace.
        self._quick = self.space.size <= FEW_PARAMETERS
        self.position = position._replace(told=np.zeros((self.cost.most_evals, *row), dtype))

    def adopt(self, form: Form) -> None:
        """Keeps terms of this form from now on, if it has kept none. The counts stay."""
        position = self.position
        if self.form or not form:
            return
        self._begin(form, self.space.unpack(position.x))
        if position.num_told >= 0:
            state = self.position.state._replace(count=position.state.count)
            state = _with_total_evals(state, position.num_evals)
            self.position = self.position.moved_to(self.position.x, state)

    def read(self, source: str, output: Any) -> Any:
        """An output as `tell` takes it. Refuses one whose terms are not those of the run."""
        output = read_in_python(source, output)
        if isinstance(output, Terms):
            self._stepper.method.kept_terms(self.space, Form.of(output))
        is_failure = not isinstance(output, Terms) and not output < np.inf
        if not is_failure and not self._form_is_unknown():
            self.form.check(source, output)
        return output

    def packed(self, output: Any) -> Any:
        """The value or the row of an output that has been `read`. NaN if it has another form."""
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):
            return self.form.packed("", output, default_tolerance(self.space.x))
        return np.full(self.position.told.shape[1:], np.nan)

    def _form_is_unknown(self) -> bool:
        """Whether nothing has shown the form yet, since all evaluations so far have failed."""
        return not self.form and not np.asarray(self.position.state.value) < np.inf

    def resume(self, leaves: list[Any], state: State) -> None:
        """Goes on from a point between steps. One outside the box moves in, and needs a value."""
        self.adopt(self._stepper.method.kept_terms(self.space, Form.kept_in(state.memory)))
        x, state, unknown, *_ = self._bound(
            self._first_position, leaves, between_steps(state), self.form
        )
        if unknown:
            state = self._with_value(state, np.inf)
        self.position = Position(x, state, np.zeros_like(self.position.told), -int(unknown), {})
        self._gains = HiddenGains(resumed=int(state.count) > 0)

    def shapes_like(self, state: State) -> State:
        """The shapes and dtypes of a state of this run, in the form that a stored one has."""
        options: Any = {"fixed": self._fixed, "like": state.memory}
        with own_arithmetic():
            return jax.eval_shape(lambda: self._stepper.init(self.space, self.form, **options))

    def allows_step(self, state: State) -> bool:
        """Whether the limits and the method let a step begin from `state`."""
        state, limits = State(*map(_on_host, state)), self.limits
        if limits.target is not None:
            # The compiled loop compares in the values' dtype.
            limits = dataclasses.replace(limits, target=state.value.dtype.type(limits.target))
        return bool(limits.allow_step(state, self.cost))

    def compile(self) -> None:
        """Compiles the step now, and not when the first round needs it."""
        jax.block_until_ready(self._replay(self.position).waiting)

    def waiting(self) -> ListedPoints | LazyPoints:
        """The points that wait for values."""
        if self.position.num_told < 0 and not self._start_is_in_a_batch:
            return ListedPoints([np.asarray(leaf)[None] for leaf in self.position.x])  # type: ignore[misc]
        current = self._current()
        return current.rounds[np.asarray(current.waiting).argmax()]

    def key(self) -> np.ndarray:
        """The raw key that a stochastic objective gets for those points."""
        key_data = self.start_key if self.position.num_told < 0 else np.asarray(self._current().key)
        return random_bits.raw_key(key_data)

    def tell(self, outputs: Sequence[Any]) -> None:
        """Takes what was `read` at the waiting points, and ends the step if that was its last."""
        if self._form_is_unknown() and self._restarts_on_terms(outputs):
            return
        position, values = self.position, np.array(list(map(self.packed, outputs)))
        if position.num_told < 0 and self._start_is_in_a_batch:
            # The start counts as a point of the first step.
            state = _with_total_evals(position.state, position.num_evals)
            position = position._replace(state=state, num_told=0)
        if position.num_told < 0:
            state = self._with_value(position.state, outputs[0])
            self.position = position.moved_to(position.x, state)
        else:
            after = _after_telling(position, values)
            replayed = self._replay(after)
            if np.asarray(replayed.waiting).any():
                self.position = after._replace(replayed=replayed)
            else:
                self.position = position.moved_to(replayed.x, replayed.state)
                self._warned = self._warned or warn_of_noise(self.cost.plan, replayed.state)
        if position.num_told == 0 and not self._fixed:
            self._gains.forget_best()
        if not self.form:
            self._gains.see(values)

    def _restarts_on_terms(self, outputs: Sequence[Any]) -> bool:
        """Adopts the form of the first terms to come, and goes on from their point."""
        forms = [self._stepper.method.kept_terms(self.space, Form.of(output)) for output in outputs]
        index = next((index for index, form in enumerate(forms) if form), None)
        if index is None:
            return False
        x = jax.device_put(self.waiting().point(index))
        spent = self.position._replace(partial={}).num_evals
        self.adopt(forms[index])
        state = self._with_value(self.position.state, outputs[index])
        x = x if np.asarray(state.value) < np.inf else self.position.x
        self.position = self.position.moved_to(x, _with_total_evals(state, spent + len(outputs)))
        return True

    def restart_step(self, evaluations: int) -> None:
        """Counts evaluations that are of no use, and begins the step at hand again."""
        position = self.position
        state = _with_total_evals(position.state, position.num_evals + evaluations)
        self.position = position.moved_to(position.x, state)

    def best(self) -> tuple[Vector, State]:
        """The best point so far, also in the middle of a round, and the state with its value."""
        position = self.position
        if position.partial and position.num_told < 0:
            return position.x, self._with_value(position.state, position.partial[0])
        if not position.partial and position.num_told <= 0:
            return position.x, position.state
        values = np.array(
            [self.packed(position.partial.get(i, np.nan)) for i in range(self.waiting().size)]
        )
        replayed = (
            self._replay(_after_telling(position, values)) if position.partial else self._current()
        )
        return replayed.x, with_evaluation(position.state, evaluation_in(replayed.state))

    def result_at(self, x: Vector, state: State) -> Result:
        """The result of ending there, with `params` as a list of leaves."""
        return self._bound(_result, self.limits, x, between_steps(state))._replace(state=state)

    def _with_value(self, state: State, output: Any) -> State:
        with np.errstate(over="ignore"), own_arithmetic():
            packed = jax.device_put(np.array(self.packed(output), self.position.told.dtype))
            return with_evaluation(state, self.form.evaluation(packed))

    def _current(self) -> Replayed:
        replayed = self.position.replayed
        if replayed is None:
            replayed = self._replay(self.position)
            self.position = self.position._replace(replayed=replayed)
        return replayed

    def _replay(self, position: Position) -> Replayed:
        left = self.limits.evals_left(
            position.state._replace(num_evals=_on_host(position.state.num_evals))
        )
        counts = np.int32(max(position.num_told, 0)), np.int32(INT32_MAX if left is None else left)
        return self._bound(
            replay, (position.x, position.state), position.told, *counts, quick=self._quick
        )


def _with_total_evals(state: State, total: int) -> State:
    """The state of a run with this many evaluations. A state does not count the start's."""
    return state._replace(num_evals=jax.device_put(np.int32(total - 1)))


def _after_telling(position: Position, values: np.ndarray) -> Position:
    told, num_told = position.told.copy(), position.num_told + len(values)
    with np.errstate(over="ignore"):
        told[position.num_told : num_told] = values
    return Position(position.x, position.state, told, num_told, {})


class _OnHost(dict[str, Any]):
    """A memory whose arrays become NumPy's as they are read. The limits read few of them."""

    def __getitem__(self, name: str) -> Any:
        return _on_host(super().__getitem__(name))


def _on_host(entry: Any) -> Any:
    return _OnHost(entry) if isinstance(entry, dict) else np.asarray(entry)


def _first_position(
    fixed: bool, stepper: Stepper, x0: Any, key_data: Array, leaves: Any, *start: Any
) -> Any:
    space = stepper.space(x0)
    space = dataclasses.replace(space, x=space.layout.pack(leaves))
    key = jax.random.key_data(objective_key(key_data))
    return (
        *first_state(stepper, space, *start, fixed=fixed),
        random_bits.checksum(stepper) ^ key[0],
        key,
    )


def _first_if_fixed(*args: Any) -> Any:
    return _first_position(True, *args)


def _first_if_changing(*args: Any) -> Any:
    return _first_position(False, *args)


def _result(stepper: Stepper, x0: Any, _: Array, limits: Limits, x: Vector, state: State) -> Result:
    return result_at(stepper, limits, stepper.space(x0), x, state)
