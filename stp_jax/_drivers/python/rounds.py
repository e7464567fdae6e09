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
from stp_jax._drivers.run import Limits, objective_key, opening, result_at, warn_of_noise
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
        early: What has been `read` of the waiting round, by its point's index.
        replayed: The step on the told values, if it has been computed.
    """

    x: Vector
    state: State
    told: np.ndarray
    num_told: int
    early: dict[int, Any]
    replayed: Replayed | None = None

    @property
    def num_evals(self) -> int:
        """The values that the run has had in all."""
        return int(self.state.num_evals) + 1 + self.num_told + len(self.early)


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
        at: The run's position.
        form: The form of the terms that it keeps. It is empty until an evaluation shows them.
        sizes: What a step costs.
        limits: The run's limits, with the default budget filled in.
        settings: A checksum of all that decides the points besides the position.
    """

    def __init__(
        self, stepper: Stepper, x0: Any, words: Array, limits: Limits | None, *, stochastic: bool
    ) -> None:
        check_not_traced(stepper, x0, words, limits)
        with own_arithmetic():
            self.space = stepper.space(x0)
        self._bound = programs.bind(stepper, x0, words, key=stepper.program_key(x0))
        self._stepper, self._fixed = stepper, not stochastic
        self._quick, self._warned = False, False
        self._open = _open_changing if stochastic else _open_fixed
        width = stepper.method.width
        none = Limits(None, None, None)
        self.limits = limits.or_default(self.space.size, width) if limits else none
        # A run with limits evaluates its start alone, as a compiled one does.
        self._start_has_company = bool(width) and limits is None
        self._begin(Form(), self.space.leaves)
        self._gains = HiddenGains(resumed=False)

    def _begin(self, form: Form, leaves: list[Any]) -> None:
        """Stands at a start that has no value yet."""
        x, state, _, *checks = self._bound(self._open, leaves, None, form)
        self.settings, self.start_key = map(np.array, checks)
        row, dtype = (form.size + 1,) if form else (), state.value.dtype
        at, self._quick = Position(x, state, np.zeros((1, *row), dtype), -1, {}), False
        self.form, self.sizes = form, jax.eval_shape(lambda: self._replay(at)).sizes
        # This must not be set earlier, since that call was under a trace.
        self._quick = self.space.size <= FEW_PARAMETERS
        self.at = at._replace(told=np.zeros((self.sizes.most_evals, *row), dtype))

    def adopt(self, form: Form) -> None:
        """Keeps terms of this form from now on, if it has kept none. The counts stay."""
        at = self.at
        if self.form or not form:
            return
        self._begin(form, self.space.unpack(at.x))
        if at.num_told >= 0:
            counts = {
                "count": at.state.count,
                "num_evals": jax.device_put(np.int32(at.num_evals - 1)),
            }
            self.at = self.at._replace(state=self.at.state._replace(**counts), num_told=0)

    def read(self, source: str, output: Any) -> Any:
        """An output as `tell` takes it. Refuses one whose terms are not those of the run."""
        output = read_in_python(source, output)
        if isinstance(output, Terms):
            self._stepper.method.kept_terms(self.space, Form.of(output))
        is_failure = not isinstance(output, Terms) and not output < np.inf
        if not is_failure and not self._is_open():
            self.form.check(source, output)
        return output

    def packed(self, output: Any) -> Any:
        """The value or the row of an output that has been `read`. NaN if it has another form."""
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):
            return self.form.packed("", output, default_tolerance(self.space.x))
        return np.full(self.at.told.shape[1:], np.nan)

    def _is_open(self) -> bool:
        """Whether nothing has shown the form yet, since all evaluations so far have failed."""
        return not self.form and not np.asarray(self.at.state.value) < np.inf

    def resume(self, leaves: list[Any], state: State) -> None:
        """Goes on from a point between steps. One outside the box moves in, and needs a value."""
        self.adopt(self._stepper.method.kept_terms(self.space, Form.kept_in(state.memory)))
        x, state, unknown, *_ = self._bound(self._open, leaves, between_steps(state), self.form)
        if unknown:
            state = self._valued(state, np.inf)
        self.at = Position(x, state, np.zeros_like(self.at.told), -int(unknown), {})
        self._gains = HiddenGains(resumed=int(state.count) > 0)

    def blank_like(self, state: State) -> State:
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
        return bool(limits.allow_step(state, self.sizes))

    def compile(self) -> None:
        """Compiles the step now, and not when the first round needs it."""
        jax.block_until_ready(self._replay(self.at).waiting)

    def waiting(self) -> ListedPoints | LazyPoints:
        """The points that wait for values."""
        if self.at.num_told < 0 and not self._start_has_company:
            return ListedPoints([np.asarray(leaf)[None] for leaf in self.at.x])  # type: ignore[misc]
        current = self._current()
        return current.rounds[np.asarray(current.waiting).argmax()]

    def key(self) -> np.ndarray:
        """The raw key that a stochastic objective gets for those points."""
        words = self.start_key if self.at.num_told < 0 else np.asarray(self._current().key)
        return random_bits.raw_key(words)

    def tell(self, outputs: Sequence[Any]) -> None:
        """Takes what was `read` at the waiting points, and ends the step if that was its last."""
        if self._is_open() and self._begins_anew(outputs):
            return
        at, values = self.at, np.array(list(map(self.packed, outputs)))
        if at.num_told < 0 and self._start_has_company:  # It counts as a point of the first step.
            fewer = at.state._replace(num_evals=jax.device_put(np.int32(at.num_evals - 1)))
            at = at._replace(state=fewer, num_told=0)
        if at.num_told < 0:
            self.at = Position(at.x, self._valued(at.state, outputs[0]), at.told, 0, {})
        else:
            after = _after(at, values)
            replayed = self._replay(after)
            if np.asarray(replayed.waiting).any():
                self.at = after._replace(replayed=replayed)
            else:
                self.at = Position(replayed.x, replayed.state, at.told, 0, {})
                self._warned = self._warned or warn_of_noise(self.sizes.plan, replayed.state)
        if at.num_told == 0 and not self._fixed:
            self._gains.forget_best()
        if not self.form:
            self._gains.see(values)

    def _begins_anew(self, outputs: Sequence[Any]) -> bool:
        """Adopts the form of the first terms to come, and goes on from their point."""
        forms = [self._stepper.method.kept_terms(self.space, Form.of(output)) for output in outputs]
        index = next((index for index, form in enumerate(forms) if form), None)
        if index is None:
            return False
        x, spent = jax.device_put(self.waiting().point(index)), self.at._replace(early={}).num_evals
        self.adopt(forms[index])
        state = self._valued(self.at.state, outputs[index])
        state = state._replace(num_evals=jax.device_put(np.int32(spent + len(outputs) - 1)))
        self.at = Position(
            x if np.asarray(state.value) < np.inf else self.at.x, state, self.at.told, 0, {}
        )
        return True

    def count(self, evaluations: int) -> None:
        """Counts evaluations that are of no use, and begins the step at hand again."""
        at = self.at
        num_evals = jax.device_put(np.int32(at.num_evals - 1 + evaluations))
        self.at = Position(at.x, at.state._replace(num_evals=num_evals), at.told, 0, {})

    def best(self) -> tuple[Vector, State]:
        """The best point so far, also in the middle of a round, and the state with its value."""
        at = self.at
        if at.early and at.num_told < 0:
            return at.x, self._valued(at.state, at.early[0])
        if not at.early and at.num_told <= 0:
            return at.x, at.state
        values = np.array(
            [self.packed(at.early.get(i, np.nan)) for i in range(self.waiting().size)]
        )
        replayed = self._replay(_after(at, values)) if at.early else self._current()
        return replayed.x, with_evaluation(at.state, evaluation_in(replayed.state))

    def result_at(self, x: Vector, state: State) -> Result:
        """The result of ending there, with `params` as a list of leaves."""
        return self._bound(_result, self.limits, x, between_steps(state))._replace(state=state)

    def _valued(self, state: State, output: Any) -> State:
        with np.errstate(over="ignore"), own_arithmetic():
            packed = jax.device_put(np.array(self.packed(output), self.at.told.dtype))
            return with_evaluation(state, self.form.evaluation(packed))

    def _current(self) -> Replayed:
        replayed = self.at.replayed
        if replayed is None:
            replayed = self._replay(self.at)
            self.at = self.at._replace(replayed=replayed)
        return replayed

    def _replay(self, at: Position) -> Replayed:
        left = self.limits.evals_left(at.state._replace(num_evals=_on_host(at.state.num_evals)))
        counts = np.int32(max(at.num_told, 0)), np.int32(INT32_MAX if left is None else left)
        return self._bound(replay, (at.x, at.state), at.told, *counts, quick=self._quick)


def _after(at: Position, values: np.ndarray) -> Position:
    told, num_told = at.told.copy(), at.num_told + len(values)
    with np.errstate(over="ignore"):
        told[at.num_told : num_told] = values
    return Position(at.x, at.state, told, num_told, {})


class _OnHost(dict[str, Any]):
    """A memory whose arrays become NumPy's as they are read. The limits read few of them."""

    def __getitem__(self, name: str) -> Any:
        return _on_host(super().__getitem__(name))


def _on_host(entry: Any) -> Any:
    return _OnHost(entry) if isinstance(entry, dict) else np.asarray(entry)


def _open(fixed: bool, stepper: Stepper, x0: Any, words: Array, leaves: Any, *start: Any) -> Any:
    space = stepper.space(x0)
    space = dataclasses.replace(space, x=space.layout.pack(leaves))
    key = jax.random.key_data(objective_key(words))
    return (
        *opening(stepper, space, *start, fixed=fixed),
        random_bits.checksum(stepper) ^ key[0],
        key,
    )


def _open_fixed(*args: Any) -> Any:
    return _open(True, *args)


def _open_changing(*args: Any) -> Any:
    return _open(False, *args)


def _result(stepper: Stepper, x0: Any, _: Array, limits: Limits, x: Vector, state: State) -> Result:
    return result_at(stepper, limits, stepper.space(x0), x, state)
