"""Objectives that JAX cannot trace."""

import concurrent.futures
import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from stp_jax._checks import has_tracer, is_array, is_key
from stp_jax._evaluation import nnx_objects
from stp_jax._evaluation.objective import as_float, check_callable

# A wait with no end does not wake for a Ctrl-C that the system hands to another thread.
_SECONDS_A_WAIT = 0.1
# The points that an executor holds at once take no more than this, unless two of them do.
_MOST_BYTES = 2**30


@dataclasses.dataclass(frozen=True)
class Host:
    """A Python objective, and the executor that runs it."""

    fun: Callable[..., Any]
    executor: concurrent.futures.Executor | None

    def __call__(self, params: Any, *args: Any) -> Any:
        if has_tracer((params, args)):
            raise TypeError(
                "A host objective cannot be traced, so it cannot be under jit or vmap. "
                "Pass it to stp_jax.minimize outside them, or drive it with stp_jax.AskTell."
            )
        return self.fun(as_numpy(params), *args)

    def evaluate(
        self, calls: Iterable[tuple[int, tuple[Any, ...]]], into: dict[int, float]
    ) -> None:
        """Notes the value of each numbered call as it ends. Calls are drawn only when needed."""
        if self.executor is None:
            for index, (params, *args) in calls:
                with nnx_objects.changes_lost("params", params):
                    into[index] = as_float("fun returned", self.fun(params, *args))
            return
        pending: dict[concurrent.futures.Future[Any], int] = {}
        try:
            for index, call in calls:
                pending[self.executor.submit(self.fun, *call)] = index
                size = sum(leaf.nbytes for leaf in jax.tree.leaves(call[0]) if _is_plain(leaf))
                _collect(pending, into, leave=max(_MOST_BYTES // max(size, 1) - 1, 1))
            _collect(pending, into, leave=0)
        finally:
            for future, index in pending.items():
                # What has ended by now is work that the run can keep.
                if not future.cancel() and future.done():
                    with contextlib.suppress(Exception):
                        if future.exception() is None:
                            into[index] = as_float("fun returned", future.result())


def _collect(pending: dict[Any, int], into: dict[int, float], leave: int) -> None:
    """Waits until just `leave` futures are pending. The first failure ends the wait."""
    while len(pending) > leave:
        concurrent.futures.wait(pending, _SECONDS_A_WAIT, "FIRST_COMPLETED")
        # `wait` overlooks a future that a pool has cancelled on shutting down.
        for future in [future for future in pending if future.done()]:
            into[pending[future]] = as_float("fun returned", future.result())
            del pending[future]


def host(
    fun: Callable[..., Any], executor: concurrent.futures.Executor | None = None
) -> Callable[..., Any]:
    """Marks an objective that JAX cannot trace, for `minimize`, `multistart` and `tune`.

    The run is then a Python loop around compiled rounds, so it cannot be under `jit` or `vmap`.
    An exception in `fun` reaches the caller as itself, with the run so far as its `stp_result`.

    Args:
        fun: Any Python function. It gets NumPy arrays of its own, and returns one real number
            of any type, or NaN or a masked value for a failed trial. With `stochastic=True` its
            key is uint32 words, which `np.random.default_rng` and `jax.random` both accept. From
            `tune` it gets plain Python values.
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


def _is_plain(leaf: Any) -> bool:
    return is_array(leaf) and not is_key(leaf)


def as_numpy(params: Any) -> Any:
    """The parameters with a NumPy copy of each array."""
    return jax.tree.map(lambda leaf: np.array(leaf) if _is_plain(leaf) else leaf, params)
