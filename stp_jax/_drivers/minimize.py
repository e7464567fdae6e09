"""`minimize` and `multistart`: a whole run in one call."""

import dataclasses
import inspect
import types
from collections.abc import Callable
from typing import Any

import chex
import numpy as np
from jax import Array
from jax.sharding import Mesh

from stp_jax._arrays import random_bits
from stp_jax._checks import is_traced
from stp_jax._drivers.compiled.chunks import run_compiled
from stp_jax._drivers.last_call import with_aux
from stp_jax._drivers.precision import warn_of_rounded_start
from stp_jax._drivers.python.host import Host
from stp_jax._drivers.python.host_run import HostRun
from stp_jax._drivers.python.rounds import check_not_traced
from stp_jax._drivers.result import Result
from stp_jax._drivers.run import Limits, Run, read_limits, warn_of_no_finite_value
from stp_jax._drivers.start import read_start, read_starts
from stp_jax._drivers.supervision import Watch, read_watch, supervise
from stp_jax._evaluation.objective import check_args, check_callable
from stp_jax._methods.adaptive import adaptive
from stp_jax._step.optimizer import Optimizer, stepper_of
from stp_jax._step.state import State, check_format, check_mode
from stp_jax._transforms import partitions
from stp_jax._transforms.devices import check_mesh


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    key: chex.PRNGKey,
    optimizer: Optimizer | None = None,
    args: tuple[Any, ...] = (),
    stochastic: bool = False,
    max_evals: int | None = None,
    max_steps: int | None = None,
    target: chex.Numeric | None = None,
    history: bool = False,
    progress: bool = False,
    state: State | None = None,
    callback: Callable[[Result], Any] | None = None,
    max_seconds: float | None = None,
    has_aux: bool = False,
) -> Any:
    """Minimizes `fun` from `x0`, in a compiled loop that works under `jit` and `vmap`.

    The run is the one that `num_steps` calls of `optimizer.update` with this key give. An exception
    or Ctrl-C reaches the caller as itself, with the `Result` so far as its `stp_result`.

    Args:
        fun: Called as `fun(params, *args)`. Returns one real number, or `Terms`. Wrap it in
            `host` if JAX cannot trace it.
        x0: The start: any pytree. A flat list of numbers is one array.
        key: A PRNG key.
        optimizer: `adaptive()` by default.
        args: More arguments for `fun`. Arrays and floats are traced, and the rest is static.
        stochastic: Calls `fun(params, key, *args)` instead. The points of a step share a key,
            and each step evaluates the centre again.
        max_evals: A hard limit on the calls of `fun`, the one at `x0` included. With neither
            this nor `max_steps`, it is min(1000(n+1), 10⁶), or a thousand steps of
            `adaptive(width=…)` if that is more.
        max_steps: A limit on the steps.
        target: Stops once the value is at most this, at a feasible point.
        history: Records the value and the evaluation count after each step.
        progress: Shows a progress bar. Needs tqdm.
        state: The `state` of a result, to go on with its run. Give its `params` as `x0`, and the
            same key. `max_evals` and `max_steps` count from the run's first step.
        callback: Gets the `Result` so far, and ends the run by returning true. It is called after
            each step of a `host` run, and else a few times a second. Not under `jit` or `vmap`.
        max_seconds: Begins no step after this much of this call's time, compilation aside. Not
            under `jit` or `vmap`.
        has_aux: Says that `fun` returns `(value, aux)`. The last evaluation of `max_evals` then
            goes to the `aux` of the result's `params`, with the key of the last step if any.

    Returns:
        A `Result`, or with `has_aux` the pair of it and its `aux`.

    Examples:
        >>> result = stp_jax.minimize(
        ...     lambda x: jnp.sum((x - 2) ** 2), [0, 0], key=jax.random.key(0), target=1e-6
        ... )
        >>> print(result.status, result.params.round(2))
        target reached [2. 2.]
    """
    limits = read_limits(max_evals, max_steps, target, static=bool(history))
    run = _read_run(fun, optimizer, args, limits, stochastic, history, progress, has_aux)
    watch = read_watch(callback, max_seconds, run.progress)
    return _start(run, read_start(x0), random_bits.key_words(key), state, watch)


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    *,
    key: chex.PRNGKey,
    mesh: Mesh | None = None,
    **options: Any,
) -> Any:
    """Runs `minimize` from many starts at once. Every array of the result has a chain axis.

    Chain i is the run of `minimize` from start i with `jax.random.split(key, chains)[i]`.

    Args:
        fun: As in `minimize`.
        starts: A pytree whose arrays have a leading axis of chains.
        key: One PRNG key.
        mesh: Devices that share out the chains, with no communication while they run.
        **options: The other arguments of `minimize`. The limits hold for each chain, and
            `state`, `aux` and the callback's result have a chain axis.

    Examples:
        >>> wells = lambda x: jnp.sum((x**2 - 1) ** 2 + 0.3 * x)
        >>> results = stp_jax.multistart(wells, [[-2.0], [2.0]], key=jax.random.key(0))
        >>> print(results.params[results.value.argmin()].round(1))
        [-1.]
    """
    bound = inspect.signature(minimize).bind(fun, starts, key=key, **options)
    bound.apply_defaults()
    given = types.SimpleNamespace(**bound.arguments)
    limits = read_limits(given.max_evals, given.max_steps, given.target, static=bool(given.history))
    flags = given.stochastic, given.history, given.progress, given.has_aux
    run = _read_run(fun, given.optimizer, given.args, limits, *flags)
    watch = read_watch(given.callback, given.max_seconds, run.progress)
    check_mesh(mesh)
    if isinstance(fun, Host) and mesh is not None:
        raise ValueError("A host objective runs in Python, not on mesh. Give host an executor.")
    random_bits.key_words(key)
    starts, chains = read_starts(starts)
    run = dataclasses.replace(run, chains=chains, mesh=mesh)
    return _start(run, starts, random_bits.split_words(key, chains), given.state, watch)


def _read_run(fun: Any, optimizer: Any, args: Any, limits: Limits, *flags: Any) -> Run:
    check_callable("fun", fun)
    check_args(args)
    args = args if isinstance(fun, Host) else partitions.floats_as_arrays(args)
    stepper = stepper_of(adaptive() if optimizer is None else optimizer)
    stochastic, history, progress, has_aux = map(bool, flags)
    if has_aux and not is_traced(limits.max_evals) and limits.max_evals == 1:
        raise ValueError(
            "has_aux takes an evaluation after the start's. Give max_evals of 2 or more."
        )
    limits = dataclasses.replace(limits, reserved=int(has_aux))
    return Run(fun, stepper, args, limits, stochastic, history, progress, has_aux=has_aux)


def _start(run: Run, x0: Any, key_data: Array, state: State | None, watch: Watch) -> Any:
    run.stepper.check_start(x0, stacked=run.chains is not None)
    warn_of_rounded_start(run.stepper, x0)
    if state is not None:
        check_format(state)
        check_mode(state, fixed=not run.stochastic)
        if run.chains is not None and np.shape(state.count) != (run.chains,):
            raise ValueError(
                f"state has chains of shape {np.shape(state.count)}, but starts has {run.chains}. "
                "Give the params and the state of one result of multistart."
            )
    if isinstance(run.fun, Host):
        check_not_traced(watch.max_seconds)
        result = supervise(HostRun(run, x0, key_data, state), watch)
    else:
        result = run_compiled(run, x0, key_data, state, watch)
    warn_of_no_finite_value(result)
    return with_aux(run, key_data, result) if run.has_aux else result
