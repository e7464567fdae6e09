"""Objectives that JAX cannot trace, and their calls: side by side in an executor, or in turn."""

import concurrent.futures
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from stp_jax._checks import add_notes, has_tracer, is_array, is_key
from stp_jax._evaluation import nnx_objects
from stp_jax._evaluation.objective import check_callable

# The points that an executor holds at once take no more than this, unless two of them do.
_MAX_BYTES = 2**30

# A wait with no end does not wake for a Ctrl-C that the system hands to another thread.
_SECONDS_A_WAIT = 0.1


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
        self,
        calls: Iterable[tuple[int, tuple[Any, ...]]],
        into: dict[int, Any],
        *,
        read: Callable[[Any], Any],
    ) -> None:
        """Notes `read` of the output of each numbered call, which is drawn only when needed."""

        def note(index: int, output: Any) -> None:
            into[index] = read(output)

        fun = self._watched if self.executor is None else self.fun
        with contextlib.closing(Calls(self.executor, note)) as under_way:
            for index, call in calls:
                under_way.submit(index, fun, *call)
                size = sum(leaf.nbytes for leaf in jax.tree.leaves(call[0]) if _is_plain(leaf))
                under_way.wait_until(max(_MAX_BYTES // max(size, 1) - 1, 1))
            under_way.wait_until(0)

    def _watched(self, params: Any, *args: Any) -> Any:
        with nnx_objects.changes_lost("params", params):
            return self.fun(params, *args)


def host(
    fun: Callable[..., Any], executor: concurrent.futures.Executor | None = None
) -> Callable[..., Any]:
    """Marks an objective that JAX cannot trace, for `minimize`, `multistart` and `tune`.

    The run is then a Python loop around compiled rounds, so it cannot be under `jit` or `vmap`.
    An exception in `fun` reaches the caller as itself, with the run so far as its `stp_result`.
    Calls that are running in the executor then end first, and their values are kept.

    Args:
        fun: Any Python function. It gets NumPy arrays of its own, and returns one real number
            of any type or `Terms`, or NaN or a masked value for a failed trial. With
            `stochastic=True` its key is uint32 words, which `np.random.default_rng` and
            `jax.random` both accept. From `tune` it gets plain Python values, and it may be a
            generator that yields a value after each stage.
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


class Calls:
    """Numbered calls, whose outputs go to `note` as they end.

    If one raises, those that are running are still waited for and noted, but not on Ctrl-C. The
    call's own exception gets `blame` of its number as a note.
    """

    def __init__(
        self,
        executor: concurrent.futures.Executor | None,
        note: Callable[[int, Any], None],
        blame: Callable[[int], str] | None = None,
    ) -> None:
        self._executor, self._note, self._blame = executor, note, blame
        self._pending: dict[concurrent.futures.Future[Any], int] = {}
        self._failures: dict[int, BaseException] = {}
        self._blamed: list[int] = []

    def __len__(self) -> int:
        return len(self._pending)

    def submit(self, number: int, fun: Callable[..., Any], *args: Any) -> None:
        """Begins a call. With no executor, it also ends here."""
        if self._executor is None:
            self._end(number, functools.partial(fun, *args))
        else:
            try:
                self._pending[self._executor.submit(fun, *args)] = number
            except Exception as error:  # The pool has broken, or was shut down.
                self._failures[number] = error
        if self._failures:
            self.wait_until(0)

    def wait_until(self, left: int) -> None:
        """Returns once no more than `left` calls are under way."""
        while len(self) > (0 if self._failures else left):
            # Dask's futures never say that they run, and cancelling one throws its work away.
            if self._failures and any(future.running() for future in self._pending):
                for future in self._pending:
                    future.cancel()
            # `wait` overlooks a future that a pool has cancelled on shutting down.
            concurrent.futures.wait(self._pending, _SECONDS_A_WAIT, "FIRST_COMPLETED")
            self._note_those_done()
        if self._failures:
            error = next(iter(self._failures.values()))
            if self._blame is not None and isinstance(error, Exception):
                add_notes(error, list(map(self._blame, self._blamed)))
            raise error

    def close(self, awaited: Callable[[int], bool] = lambda _: False) -> None:
        """Cancels what has not begun. Of the rest, it waits for those whose number is `awaited`."""
        running = [f for f, number in self._pending.items() if not f.cancel() and awaited(number)]
        while not all(future.done() for future in running):
            concurrent.futures.wait(running, _SECONDS_A_WAIT)
        with contextlib.suppress(Exception):
            self._note_those_done()  # What has ended by now is work that the run can keep.
        self._pending.clear()

    def _note_those_done(self) -> None:
        for future in [future for future in self._pending if future.done()]:
            if not (future.cancelled() and self._failures):
                self._end(self._pending[future], future.result)
            del self._pending[future]

    def _end(self, number: int, output: Callable[[], Any]) -> None:
        try:
            self._blamed.append(number)
            found = output()
            self._blamed.pop()
            self._note(number, found)
        except BaseException as error:
            self._failures[number] = error
