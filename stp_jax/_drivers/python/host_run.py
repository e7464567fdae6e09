"""The Python loop that runs a `host` objective.

If an exception breaks a step off, the run's result is the best point so far. Its state also gets a
note, `memory["unfinished"]`, from which a `host` run with the same settings takes the step up
again. All else ignores the note.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._checks import is_array
from stp_jax._drivers.history import Log, history_length
from stp_jax._drivers.python.host import as_numpy
from stp_jax._drivers.python.rounds import Position, Rounds, check_not_traced
from stp_jax._drivers.result import History, Result, with_params
from stp_jax._drivers.run import Run
from stp_jax._drivers.supervision import Runner
from stp_jax._evaluation import nnx_objects
from stp_jax._evaluation.points import Evaluation
from stp_jax._evaluation.terms import split_aux
from stp_jax._step.state import State, with_evaluation
from stp_jax._transforms.debugging import own_arithmetic


class HostChain:
    """One chain, step by step."""

    def __init__(self, run: Run, x0: Any, key_data: Array, state: State | None) -> None:
        self._run, self._has_nnx_args = run, nnx_objects.holds_variables(run.args)
        self._step_args = nnx_objects.copied(run.args)
        self.rounds = rounds = Rounds(
            run.stepper, x0, key_data, run.limits, stochastic=run.stochastic
        )
        if state is not None:
            _resume(rounds, state)
        if run.history:
            self._history_length()  # A history that is too long is refused before any evaluation.
        self._log: Log | None = None
        self._decided: tuple[State | None, bool] = None, True

    def is_running(self) -> bool:
        """Whether there is a step to take or to finish."""
        position = self.rounds.position
        if position.num_told < 0:
            return True
        if self._decided[0] is not position.state:
            self._decided = position.state, self.rounds.allows_step(position.state)
        return self._decided[1]

    def begin(self) -> None:
        """Finds the centre's value, unless it is known."""
        if self.rounds.position.num_told < 0:
            self._evaluate_round()
        if self._run.history:
            self._log = Log(self._history_length(), self._entry())

    def step(self) -> None:
        """Takes a step, or what is left of one."""
        if self._has_nnx_args:
            self._step_args = nnx_objects.copied(self._run.args)
        self._evaluate_round()
        while self.rounds.position.num_told > 0:
            self._evaluate_round()
        if self._log is not None:
            piece = [np.reshape(entry, 1) for entry in self._entry()]
            self._log.write(int(self.rounds.position.state.count) - 1, piece)

    def result(self, *, with_note: bool) -> Result:
        """The result so far, with its `params` as a list. `with_note` adds the unfinished step."""
        result = self.rounds.result_at(*_snapshot(self.rounds, with_note=with_note))
        last = History(result.value, jax.device_put(np.int32(self.rounds.position.num_evals)))
        log = self._log or (Log(self._history_length(), last) if self._run.history else None)
        history = None if log is None else log.history(result.num_steps, last)
        return result._replace(num_evals=last.num_evals, history=history)

    def _entry(self) -> list[np.ndarray]:
        state = self.rounds.position.state
        return [np.asarray(state.value), np.asarray(state.num_evals) + 1]

    def _evaluate_round(self) -> None:
        rounds, objective = self.rounds, self._run.fun
        points, values = rounds.waiting(), rounds.position.partial

        def calls() -> Iterator[tuple[int, tuple[Any, ...]]]:
            for index in range(points.size):
                if index not in values:
                    params = as_numpy(rounds.space.merge(points.point(index)))  # type: ignore
                    yield index, (params, *self._args(index))

        objective.evaluate(calls(), into=values, read=self._read)  # type: ignore[attr-defined]
        rounds.tell([values[index] for index in range(points.size)])

    def _read(self, output: Any) -> Any:
        source = "fun returned"
        return self.rounds.read(source, split_aux(source, output, self._run.has_aux)[0])

    def _history_length(self) -> int:
        return history_length(self.rounds.limits, self.rounds.cost.least_evals, self._run.chains)

    def _args(self, index: int) -> tuple[Any, ...]:
        """A point's other arguments. Only the centre gets the NNX objects, and not copies."""
        run = self._run
        at_centre = run.stochastic and self.rounds.position.num_told == index == 0
        copy = self._has_nnx_args and not at_centre
        args = nnx_objects.copied(self._step_args) if copy else run.args
        return (self.rounds.key(), *args) if run.stochastic else args


class HostRun(Runner[Result]):
    """The chains of a run, which take their steps in turn."""

    def __init__(self, run: Run, x0: Any, key_data: Array, state: State | None) -> None:
        check_not_traced(run.args, x0, key_data, state)
        self._x0, self._stacked = x0, run.chains is not None
        starts = [(x0, key_data, state)]
        if run.chains is not None:
            starts = [row_of(starts[0], index) for index in range(run.chains)]
        self.chains = [HostChain(run, *start) for start in starts]
        self.limits = self.chains[0].rounds.limits

    def running(self) -> np.ndarray:
        flags = np.array([chain.is_running() for chain in self.chains])
        return flags if self._stacked else flags[0]

    def begin(self) -> None:
        for chain in self.chains:
            chain.begin()

    def compile(self) -> None:
        """Compiles each chain's step, which must wait until the start has shown its terms."""
        self._share_the_form()
        self.limits.warn_if_no_step_fits(self.chains[0].rounds.cost)
        self.chains[0].rounds.compile()

    def _share_the_form(self) -> None:
        """Gives the terms' form to each chain that has seen none, as all its evaluations failed."""
        for form in {chain.rounds.form for chain in self.chains if chain.rounds.form}:
            for chain in self.chains:
                chain.rounds.adopt(form)

    def advance(self, seconds: float) -> None:
        for chain in self.chains:
            if chain.is_running():
                chain.step()

    def counts_and_values(self) -> tuple[Any, Any, Any]:
        positions = [chain.rounds.position for chain in self.chains]
        steps = [int(position.state.count) for position in positions]
        values = [float(position.state.value) for position in positions]
        return steps, [position.num_evals for position in positions], values

    def result(self) -> Result:
        self._share_the_form()
        with_note = any(_is_within_a_step(chain.rounds) for chain in self.chains)
        results = [chain.result(with_note=with_note) for chain in self.chains]
        if self._stacked:
            with own_arithmetic():
                results = [jax.tree.map(lambda *rows: jnp.stack(rows), *results)]
        return with_params(results[0], self._x0)


def row_of(tree: Any, index: int) -> Any:
    """One chain of a tree whose arrays have an axis of them."""
    with own_arithmetic():
        return jax.tree.map(lambda leaf: leaf[index] if is_array(leaf) else leaf, tree)


def _is_within_a_step(rounds: Rounds) -> bool:
    """Whether the run stands anywhere but between two steps."""
    return rounds.position.num_told != 0 or bool(rounds.position.partial)


def _snapshot(rounds: Rounds, *, with_note: bool) -> tuple[Vector, State]:
    """The best point so far, and the state from which to go on."""
    position = rounds.position
    if not with_note:
        return position.x, position.state
    x, best = rounds.best()
    partial, arrived = np.zeros(position.told.shape), np.zeros(len(position.told), bool)
    for index, output in position.partial.items():
        partial[index], arrived[index] = rounds.packed(output), True
    with np.errstate(over="ignore"):
        partial = partial.astype(position.told.dtype)
    note = {
        "x": rounds.space.unpack(position.x),
        "count": position.state.count,
        "num_evals": position.state.num_evals,
        "value": position.state.value,
        "told": position.told,
        "num_told": np.int32(position.num_told),
        "early": partial,
        "arrived": arrived,
        "settings": rounds.settings,
    }
    if rounds.form:
        note["terms"] = position.state.memory[rounds.form.name]
    num_evals = jnp.int32(max(position.num_evals - 1, 0))
    memory = {**best.memory, "unfinished": note}
    return x, jax.device_put(best._replace(num_evals=num_evals, memory=memory))


def _resume(rounds: Rounds, state: State) -> None:
    """Goes on from the start of `rounds`, within the unfinished step if that still applies."""
    rounds.resume(rounds.space.leaves, state)
    note = jax.device_get(state.memory.get("unfinished"))
    if note is None or note["count"] != state.count or note["settings"] != rounds.settings:
        return
    if note["told"].shape != rounds.position.told.shape:
        return
    position, dtype = rounds.position, rounds.position.told.dtype
    state = position.state._replace(num_evals=note["num_evals"])
    state = with_evaluation(state, Evaluation(note["value"], note.get("terms")))
    partial = {
        int(i): rounds.form.unpacked(note["early"][i]) for i in np.flatnonzero(note["arrived"])
    }
    x, state = jax.device_put((rounds.space.layout.pack(note["x"]), state))
    centre = Position(x, state, note["told"].astype(dtype), int(note["num_told"]), partial)
    # Limits that allow no such step leave the run at its best point, with all its evaluations.
    if centre.num_told < 0 or rounds.allows_step(centre.state):
        rounds.position = centre
