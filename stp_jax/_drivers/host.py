"""Objectives that JAX cannot trace, and the Python loop that runs them."""

import concurrent.futures
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.checks import is_array, is_traced
from stp_jax._drivers.loop import padded
from stp_jax._drivers.progress import Bar
from stp_jax._drivers.replay import Rounds, check_not_traced
from stp_jax._drivers.result import History, Result
from stp_jax._drivers.run import Run
from stp_jax._step.objective import check_callable, check_value

# A wait with no end does not wake for a Ctrl-C that the system hands to another thread.
_SECONDS_A_WAIT = 0.1


@dataclasses.dataclass(frozen=True)
class Host:
    """A Python objective, and the executor that runs it."""

    fun: Callable[..., Any]
    executor: concurrent.futures.Executor | None

    def __call__(self, params: Any, *args: Any) -> Any:
        if any(map(is_traced, jax.tree.leaves((params, args)))):
            raise TypeError(
                "A host objective cannot be traced, so it cannot be under jit or vmap. "
                "Pass it to stp_jax.minimize outside them, or drive it with stp_jax.AskTell."
            )
        return self.fun(jax.tree.map(_as_numpy, params), *args)

    def values(self, points: Sequence[Any], args: tuple[Any, ...]) -> np.ndarray:
        """The objective at each point."""
        if self.executor is None:
            return np.array([_as_float(self.fun(point, *args)) for point in points])
        futures = []
        try:
            for point in points:
                futures.append(self.executor.submit(self.fun, point, *args))
            waiting = set(futures)
            while waiting:
                done, waiting = concurrent.futures.wait(waiting, _SECONDS_A_WAIT, "FIRST_COMPLETED")
                for future in done:
                    future.result()  # The first failure ends the run, whichever point it is.
            return np.array([_as_float(future.result()) for future in futures])
        finally:
            for future in futures:
                future.cancel()


def host(
    fun: Callable[..., Any], executor: concurrent.futures.Executor | None = None
) -> Callable[..., Any]:
    """Marks an objective that JAX cannot trace, for `minimize` and `multistart`.

    The run is then a Python loop around compiled rounds, so it cannot be under `jit` or `vmap`.
    An exception in `fun` reaches the caller as itself.

    Args:
        fun: Any Python function. It gets NumPy arrays of its own, and returns one real number,
            or NaN for a failed trial. With `stochastic=True` its key is two uint32 words, which
            `np.random.default_rng` and `jax.random` both accept.
        executor: Evaluates the points of a round side by side. An optimizer with `tau`
            directions has 2·`tau` points in its main round.

    Examples:
        >>> simulate = stp_jax.host(lambda x: float(np.sum(np.square(x - 2))))
        >>> print(stp_jax.minimize(simulate, [0, 0], key=jax.random.key(0), target=1e-6).status)
        target reached
    """
    check_callable("fun", fun)
    if executor is not None and not isinstance(executor, concurrent.futures.Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, but got {type(executor).__name__}. "
            "Give, for example, ThreadPoolExecutor(8)."
        )
    return Host(fun, executor)


def _as_numpy(leaf: Any) -> Any:
    plain = is_array(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.array(leaf) if plain else leaf


def _as_float(value: Any) -> float:
    check_value("fun returned", value)
    return float(np.asarray(value).item())


def run_on_host(
    run: Run, x0: Any, words: Array, after_step: Callable[[Rounds], bool] = lambda rounds: True
) -> Result:
    """What `run_chain` does, in Python. It ends early if `after_step` returns False."""
    objective: Any = run.fun
    check_not_traced(run.args, run.limits)
    rounds = Rounds(run.stepper, x0, words, stochastic=run.stochastic)
    limits = run.limits.or_default(rounds.space.size)
    if limits.target is not None:
        # The compiled loop compares in the values' dtype.
        limits = dataclasses.replace(limits, target=rounds.told.dtype.type(limits.target))
    records: list[tuple[float, int]] = []
    bar = Bar(limits.max_evals, limits.max_steps) if run.progress else None

    def evaluate_round() -> None:
        points = [rounds.space.merge(list(row)) for row in zip(*rounds.points(), strict=True)]
        key = (rounds.key(),) if run.stochastic else ()
        rounds.tell(objective.values(jax.tree.map(_as_numpy, points), (*key, *run.args)))

    def goes_on() -> bool:
        state = jax.tree.map(np.asarray, rounds.state)
        if bar is not None:
            bar.show(int(state.count), int(state.num_evals) + 1, float(state.value))
        if state.count > 0 and run.history:
            records.append((float(state.value), int(state.num_evals) + 1))
        if state.count > 0 and not after_step(rounds):
            return False
        return limits.allow_step(run.stepper.method, state, len(rounds.told))

    try:
        evaluate_round()
        while rounds.num_told > 0 or goes_on():
            evaluate_round()
    finally:
        if bar is not None:
            bar.close()

    history = None
    if run.history:
        table = np.zeros((limits.most_steps(rounds.least_cost), 2))
        table[: len(records)] = np.reshape(records, (-1, 2))
        taken = History(jnp.asarray(table[:, 0], float), jnp.asarray(table[:, 1], jnp.int32))
        history = padded(taken, len(records), rounds.state)
    return run.result(rounds.space.merge(rounds.x), rounds.state, history)
