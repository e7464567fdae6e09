"""`tune`: a whole search in one call."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import chex
import numpy as np

from stp_jax._arrays import random_bits
from stp_jax._checks import import_extra, is_transformed, number, warn, whole_number
from stp_jax._drivers.python.host import Host
from stp_jax._drivers.run import Limits
from stp_jax._drivers.supervision import read_watch, supervise
from stp_jax._evaluation.objective import check_args, check_callable
from stp_jax._transforms.debugging import jit_is_disabled
from stp_jax._tuning.active_trial import ExpectedOutput, WorkerPool
from stp_jax._tuning.inputs import read_space, read_starts
from stp_jax._tuning.journal import journal_at
from stp_jax._tuning.lanes import Lanes, on_arrays
from stp_jax._tuning.objectives import read_objectives
from stp_jax._tuning.result import Tuning
from stp_jax._tuning.scheduler import Scheduler
from stp_jax._tuning.search import Search
from stp_jax._tuning.space import KnobSpace
from stp_jax._tuning.staged import Staged
from stp_jax._tuning.workers import HostWorkers

# Each trial of a round is chosen on its own, which takes some milliseconds.
_MAX_BATCH = 2**16


def tune(
    fun: Callable[..., Any],
    space: Any,
    *,
    key: chex.PRNGKey,
    max_evals: int,
    batch: int = 1,
    start: Any = None,
    args: tuple[Any, ...] = (),
    maximize: bool = False,
    target: float | None = None,
    max_seconds: float | None = None,
    callback: Callable[[Tuning], Any] | None = None,
    journal: str | PathLike[str] | None = None,
    progress: bool = False,
    has_aux: bool = False,
    objectives: Mapping[str, str] | None = None,
) -> Tuning:
    """Finds good settings for a costly objective, in some tens or hundreds of trials.

    It opens with long three-point steps. Then a model of the trials so far chooses each next one.
    No setting is tried twice. The loop runs in Python, so it cannot be under `jit` or `vmap`. An
    exception or Ctrl-C reaches the caller as itself, with the `Tuning` so far as its `stp_result`.

    Args:
        fun: Called as `fun(settings, *args)`, where `settings` is `space` with a value for each
            knob. Returns one real number or `Terms` with no equalities, or NaN for a failed trial.
            It is traced, and compiled once. Wrap it in `host` to get plain Python values instead.
            If it is `staged`, or a generator in `host`, trials that will not win are ended early.
        space: A pytree of `knobs`. Other leaves are passed through.
        key: A PRNG key.
        max_evals: A hard limit on the values, those in the journal included. A trial gives one, or
            one for each stage. It begins only if enough are left for it to end.
        batch: The trials that run at a time: in one vmapped call, or side by side in the executor
            of `host`. At most 65,536.
        start: A setting to try first, or a list of them.
        args: More arguments for `fun`, as in `minimize`.
        maximize: Looks for the highest value.
        target: Stops once a value is at least as good as this.
        max_seconds: Begins no trial after this much of this call's time, compilation aside.
        callback: Gets the `Tuning` so far after each round, or with stages whenever a trial has
            ended. It ends the search by returning true.
        journal: The path of a JSON Lines file, to which each trial is written as it ends. If the
            file exists, the search goes on from the trials in it. One search at a time can use it.
        progress: Shows a progress bar. Needs tqdm.
        has_aux: `fun` returns `(value, aux)`, where `aux` is a dict of numbers. They become columns
            of the result's `trials`.
        objectives: Two to four names, each with "minimize" or "maximize". `fun` then gives a dict
            with those names wherever it would give a number, and the search is for the result's
            `front`. Not with `maximize` or `target`.

    Examples:
        >>> from stp_jax import knobs
        >>> space = {"rate": knobs.log_uniform(1e-5, 1.0), "depth": knobs.integer(1, 6)}
        >>> loss = lambda s: (jnp.log10(s["rate"]) + 2) ** 2 + abs(s["depth"] - 4).astype(float)
        >>> best = stp_jax.tune(loss, space, key=jax.random.key(0), max_evals=40, batch=4).params
        >>> print(best["depth"], round(best["rate"], 2))
        4 0.01
    """
    check_callable("fun", fun)
    check_args(args)
    if is_transformed(space, key, args, start, target):
        raise TypeError(
            "tune chooses its trials in Python, so it cannot be under jit, vmap or grad. "
            "Call it outside them, and give batch= to run trials side by side."
        )
    space, goals = read_space(space), read_objectives(objectives, maximize, target)
    sign = goals.signs[0]
    max_evals, batch = whole_number("max_evals", max_evals), whole_number("batch", batch)
    target = None if target is None else sign * number("target", target, finite=False)
    watch = dataclasses.replace(read_watch(callback, max_seconds, bool(progress)), sign=sign)
    if progress:
        import_extra("tqdm", "progress")
    num_stages = _read_stages(fun, max_evals)
    batch = _read_batch(batch, int(min(max_evals // (num_stages or 1), space.count())), fun)
    key_data, starts = np.asarray(random_bits.key_words(key)).tolist(), read_starts(space, start)
    with contextlib.ExitStack() as stack:
        log = None if journal is None else journal_at(journal, space, goals, stack)
        if log is not None and num_stages is not None:
            log.check_stages(num_stages)
        pool = _pool(fun, space, args, batch, ExpectedOutput(goals, bool(has_aux)), stack)
        search = Search(space, key_data, starts, pool.dtype)
        limits = Limits(max_evals, None, target)
        scheduler = Scheduler(search, pool, log, limits, goals, num_stages)
        stack.callback(pool.halt)
        if scheduler.running():
            pool.compile()
            if max_seconds is not None:
                search.compile(goals, num_stages or 0)
            if log is not None:
                log.open()
        return supervise(scheduler, watch)


def _pool(
    fun: Any,
    space: KnobSpace,
    args: Any,
    batch: int,
    expected: ExpectedOutput,
    stack: contextlib.ExitStack,
) -> WorkerPool:
    if not isinstance(fun, Host) and not jit_is_disabled():
        return Lanes(fun, space, args, batch, expected, stack)
    host = fun if isinstance(fun, Host) else Host(on_arrays(fun, space), None)
    return HostWorkers(host, space, args, batch, expected)


def _read_stages(fun: Any, max_evals: int) -> int | None:
    """The stages of a whole trial, if the objective says."""
    fun = fun.fun if isinstance(fun, Host) else fun
    if not isinstance(fun, Staged):
        return None
    if max_evals < fun.num_stages:
        raise ValueError(
            f"max_evals is {max_evals}, but it counts stages, and one trial has {fun.num_stages}. "
            f"For the cost of 20 whole trials, give max_evals={20 * fun.num_stages}."
        )
    return fun.num_stages


def _read_batch(batch: int, most_trials: int, fun: Any) -> int:
    """The trials that run at a time."""
    if min(batch, most_trials) > _MAX_BATCH:
        raise ValueError(
            f"batch is {batch:,}, but a round has at most {_MAX_BATCH:,} trials. Give fewer. For "
            "so many cheap evaluations, use minimize or multistart."
        )
    executor = fun.executor if isinstance(fun, Host) else None
    if executor is None and isinstance(fun, Host) and inspect.isgeneratorfunction(fun.fun):
        return 1
    # An executor does not say how many workers it has, but Python's own ones know.
    is_parallel = executor is not None and getattr(executor, "_max_workers", None) != 1
    if is_parallel and batch == 1 < most_trials:
        warn("With batch=1, the executor runs one trial at a time. Set batch to its size.")
    return min(batch, most_trials)
