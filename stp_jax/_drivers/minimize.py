"""`minimize` and `multistart`: a whole run in one call."""

import inspect
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from stp_jax._arrays import programs, random_bits
from stp_jax._arrays.checks import is_array
from stp_jax._arrays.devices import check_mesh, map_over_mesh
from stp_jax._drivers.host import Host, run_on_host
from stp_jax._drivers.loop import run_chain
from stp_jax._drivers.result import Result
from stp_jax._drivers.run import Run, read_limits
from stp_jax._drivers.start import read_start, read_starts
from stp_jax._methods.adaptive import adaptive
from stp_jax._step.objective import check_callable
from stp_jax._step.optimizer import Optimizer, stepper_of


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
) -> Result:
    """Minimizes `fun` from `x0`, in one compiled loop that works under `jit` and `vmap`.

    The run is the one that `num_steps` calls of `optimizer.update` with this key give.

    Args:
        fun: Called as `fun(params, *args)`. Returns one real number. Wrap it in `host` if JAX
            cannot trace it.
        x0: The start: any pytree. A flat list of numbers is one array.
        key: A PRNG key.
        optimizer: `adaptive()` by default.
        args: More arguments for `fun`. Arrays and floats are traced, and the rest is static.
        stochastic: Calls `fun(params, key, *args)` instead. The points of a step share a key,
            and each step evaluates the centre again.
        max_evals: A hard limit on the calls of `fun`, the one at `x0` included. A step begins
            only if it is sure to fit. With neither limit, it is min(1000(n+1), 10⁶).
        max_steps: A limit on the steps.
        target: Stops once the value is at most this.
        history: Records the value and the evaluation count after each step.
        progress: Shows a progress bar. Needs tqdm.

    Examples:
        >>> result = stp_jax.minimize(
        ...     lambda x: jnp.sum((x - 2) ** 2), [0, 0], key=jax.random.key(0), target=1e-6
        ... )
        >>> print(result.status, result.params.round(2))
        target reached [2. 2.]
    """
    run = _read_run(
        fun, optimizer, args, (max_evals, max_steps, target), stochastic, history, progress
    )
    x0, words = read_start(x0), random_bits.key_words(key)
    if isinstance(fun, Host):
        return run_on_host(run, x0, words)
    return _with_params(_one_chain(run, x0, words), x0)


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    *,
    key: chex.PRNGKey,
    mesh: Mesh | None = None,
    **options: Any,
) -> Result:
    """Runs `minimize` from many starts at once. Every array of the result has a chain axis.

    Chain i is the run of `minimize` from start i with `jax.random.split(key, chains)[i]`.

    Args:
        fun: As in `minimize`.
        starts: A pytree whose arrays have a leading axis of chains.
        key: One PRNG key.
        mesh: Devices that share out the chains, with no communication while they run.
        **options: The other arguments of `minimize`. The limits hold for each chain.

    Examples:
        >>> wells = lambda x: jnp.sum((x**2 - 1) ** 2 + 0.3 * x)
        >>> results = stp_jax.multistart(wells, [[-2.0], [2.0]], key=jax.random.key(0))
        >>> print(results.params[results.value.argmin()].round(1))
        [-1.]
    """
    given = inspect.signature(minimize).bind(fun, starts, key=key, **options)
    given.apply_defaults()
    _, _, _, optimizer, args, stochastic, *limits, history, progress = given.arguments.values()
    run = _read_run(fun, optimizer, args, tuple(limits), stochastic, history, progress)
    check_mesh(mesh)
    random_bits.key_words(key)
    starts, chains = read_starts(starts)
    words = jax.random.key_data(jax.random.split(key, chains))
    if not isinstance(fun, Host):
        return _with_params(_many_chains(run, starts, words, mesh), starts)
    if mesh is not None:
        raise ValueError("A host objective runs in Python, not on mesh. Give host an executor.")
    results = [run_on_host(run, _row(starts, index), words[index]) for index in range(chains)]
    return jax.tree.map(lambda *rows: jnp.stack(rows) if is_array(rows[0]) else rows[0], *results)


def _read_run(fun: Any, optimizer: Any, args: Any, limits: tuple[Any, ...], *flags: Any) -> Run:
    check_callable("fun", fun)
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, but got {type(args).__name__}. Write args=(data,).")
    args = args if isinstance(fun, Host) else programs.floats_as_arrays(args)
    stochastic, history, progress = map(bool, flags)
    stepper = stepper_of(adaptive() if optimizer is None else optimizer)
    return Run(
        fun, stepper, args, read_limits(*limits, static=history), stochastic, history, progress
    )


def _row(starts: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[index] if is_array(leaf) else leaf, starts)


def _with_params(result: Result, start: Any) -> Result:
    """Puts the leaves that did not move back, as the very objects that came in."""
    return result._replace(params=programs.combine(result.params, *jax.tree.flatten(start)))


_one_chain = programs.Compiled(run_chain)


@programs.Compiled
def _many_chains(run: Run, starts: Any, words: Array, mesh: Mesh | None) -> Result:
    leaves, treedef = jax.tree.flatten(starts)
    # A Python float has become a traced scalar by now. All chains start from it.
    rows = [leaf if is_array(leaf) and leaf.ndim else None for leaf in leaves]

    def chains(batch: tuple[list[Any], Array]) -> Result:
        # Devices do not talk to each other, so the bar follows the chains of the first.
        quiet = mesh is not None and lax.axis_index(mesh.axis_names) > 0
        return jax.vmap(
            lambda row, key: run_chain(run, programs.combine(row, leaves, treedef), key, quiet)
        )(*batch)

    if mesh is None:
        return chains((rows, words))
    return map_over_mesh(chains, (rows, words), mesh, gather=False)
