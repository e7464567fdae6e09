"""A compiled run: in chunks of steps, or in one piece if it is under a transformation.

Between chunks, Python can end the run. Each run begins with one trace of the objective, by which
its compiled programs are found.
"""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._checks import is_array, is_key, is_traced
from stp_jax._drivers.compiled import loop
from stp_jax._drivers.history import Log, history_length
from stp_jax._drivers.pace import Pace
from stp_jax._drivers.result import History, Result, with_params
from stp_jax._drivers.run import Run, warn_of_noise
from stp_jax._drivers.supervision import Runner, Watch, rescue, supervise
from stp_jax._evaluation import nnx_objects
from stp_jax._evaluation.objective import call_objective
from stp_jax._evaluation.terms import read_output, split_aux
from stp_jax._space.space import moving_leaves
from stp_jax._step.state import State
from stp_jax._transforms import programs
from stp_jax._transforms.batching import one_warning
from stp_jax._transforms.devices import on_mesh_of, replicated
from stp_jax._transforms.traces import traced


def run_compiled(run: Run, x0: Any, key_data: Array, state: State | None, watch: Watch) -> Result:
    """The whole run of an objective that JAX can trace."""
    example = _example_of(run, x0)
    with on_mesh_of((x0, key_data, run.args)), one_warning(), ExitStack() as stack:
        key = run.stepper.program_key(example[0])
        fun = _traced_objective(run, example, stack, differentiable=key is None)
        bound = programs.bind(dataclasses.replace(run, fun=fun), x0, key_data, key=key)
        return _run(bound, run, x0, state, watch)


def _run(bound: Callable[..., Any], run: Run, x0: Any, state: State | None, watch: Watch) -> Result:
    start, verdict = bound(loop.begin, state)
    mesh = run.stepper.method.mesh
    is_local = mesh is None or not mesh.is_multi_process
    if is_local and _python_can_read(start) and not is_traced(watch.max_seconds):
        if jax.debug_nans.value and np.isnan(start.value).any():
            with jax.disable_jit():  # JAX does the same, to raise at the line that made the NaN.
                bound(loop.begin, state)
        placed = start if mesh is None else replicated(start, mesh)
        runner = _Chunks(bound, x0, placed, small=verdict.small)
        try:
            in_chunks = runner.prepare(run)
        except KeyboardInterrupt as error:
            rescue(runner, error)
            raise
        if in_chunks:
            result = supervise(runner, watch)
            warn_of_noise(runner.plan, result.state)
            return result
    if watch.should_stop is not None or watch.max_seconds is not None:
        raise TypeError(
            f"{'max_seconds' if watch.should_stop is None else 'callback'} needs Python between "
            "the steps, so it cannot be under jit, vmap or grad, or span several processes. Call "
            "minimize outside them, or multistart for many starts, or run in parts with state=."
        )
    end = bound(loop.take_steps, *_centre(start), None)
    limits = run.limits.or_default(end.cost.parameters, run.stepper.method.width)
    limits.warn_if_no_step_fits(end.cost)
    return with_params(end.result, x0)


def _centre(result: Result) -> tuple[list[Array], State]:
    return jax.tree.leaves(result.params), result.state


def _python_can_read(result: Any) -> bool:
    # Processes that share a program must all stop at one step, which their clocks cannot tell.
    return all(not is_traced(v) and v.is_fully_addressable for v in jax.tree.leaves(result))


@contextlib.contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """Holds back one Ctrl-C. In a callback of the objective, XLA would make it its own error."""
    usual = signal.default_int_handler
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not usual:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, usual))
    try:
        yield
    finally:
        if signal.signal(signal.SIGINT, usual) is usual:
            raise KeyboardInterrupt


class _Chunks(Runner[Result]):
    """Calls the loop for a fraction of a second at a time, so that little is ever under way."""

    def __init__(self, bound: Callable[..., Any], x0: Any, start: Result, *, small: bool) -> None:
        self._bound, self._x0, self._pace, self._small = bound, x0, Pace(), small
        self._latest, self._running = start, np.ones(start.value.shape, bool)
        self._pending: tuple[int, loop.ChunkEnd] | None = None
        self._log: Log | None = None
        spread = any(leaf.sharding.num_devices > 1 for leaf in jax.tree.leaves(start))
        self._placement = jax.tree.map(lambda v: v.sharding, _centre(start)) if spread else None

    def prepare(self, run: Run) -> bool:
        """Compiles the loop by taking no step. False if Python cannot read what it returns."""
        end = self._call(0, 0)
        if not _python_can_read(end):
            return False
        self.plan = end.cost.plan
        self.limits = run.limits.or_default(end.cost.parameters, run.stepper.method.width)
        self.limits.warn_if_no_step_fits(end.cost)
        self._collect(0, end)
        if run.history:
            length = history_length(self.limits, end.cost.least_evals, run.chains)
            self._log = Log(length, History(self._latest.value, self._latest.num_evals))
        return True

    def running(self) -> np.ndarray:
        return self._running

    def advance(self, seconds: float) -> None:
        first = int(np.asarray(self._latest.num_steps)[self._running].min())
        until = self._pace.next_stop(first, seconds)
        if self._latest.history is not None:
            until = min(until, first + self._latest.history.value.shape[-1])
            self._pace.shorten(until - first)
        with _ctrl_c_deferred():
            self._pending = first, self._call(first, until)
            self.halt()
        self._pace.stop()

    def halt(self) -> None:
        if self._pending is not None:
            self._collect(*self._pending)

    def counts_and_values(self) -> tuple[Any, Any, Any]:
        return self._latest.num_steps, self._latest.num_evals, self._latest.value

    def result(self) -> Result:
        result = self._latest
        last = History(result.value, result.num_evals)
        history = None if self._log is None else self._log.history(result.num_steps, last)
        return with_params(result._replace(history=history), self._x0)

    def _call(self, first: int, until: int) -> loop.ChunkEnd:
        centre = _centre(self._latest)
        if self._placement is not None:  # With another placement, it would compile again.
            centre = jax.device_put(centre, self._placement)
        span = np.int32(first), np.int32(until)
        return self._bound(loop.take_steps, *centre, span, quick=self._small)

    def _collect(self, first: int, end: loop.ChunkEnd) -> None:
        running = np.asarray(end.running)  # Waits, and raises if the program failed.
        if self._log is not None and end.result.history is not None:
            self._log.write(first, end.result.history)
        self._latest, self._running, self._pending = end.result, running, None


def _example_of(run: Run, x0: Any) -> tuple[Any, ...]:
    """Arguments of the types that the objective gets in one chain. Their values mean nothing."""

    def placeholder(leaf: Any, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(np.zeros((), jnp.result_type(leaf)), shape)

    def of_one_chain(leaf: Any) -> Any:
        if not is_array(leaf):
            return leaf
        return leaf[0] if is_key(leaf) else placeholder(leaf, leaf.shape[1:])

    params = x0 if run.chains is None else jax.tree.map(of_one_chain, x0)
    leaves, treedef = jax.tree.flatten(params)
    for index in moving_leaves(params, run.stepper.mask):
        if jax.typeof(leaf := leaves[index]).weak_type:
            leaves[index] = placeholder(leaf, np.shape(leaf))
    key_data: Any = np.zeros(2, np.uint32)
    key = (jax.random.wrap_key_data(key_data, impl="threefry2x32"),) if run.stochastic else ()
    return jax.tree.unflatten(treedef, leaves), *key, *run.args


def _traced_objective(
    run: Run, example: Any, stack: ExitStack, *, differentiable: bool
) -> Callable[..., Any]:
    """The run's objective as it is now, until the stack is closed."""

    def objective(params: Any, *args: Any) -> Any:
        with nnx_objects.changes_lost("args", args):
            output = call_objective("fun", run.fun, params, *args)
        source = "fun returned"
        return read_output(source, split_aux(source, output, run.has_aux)[0])

    return traced(objective, example, run.fun, stack, differentiable=differentiable)
