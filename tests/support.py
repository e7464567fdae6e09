"""The table of optimizers, and helpers that several test files use."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import stp_jax
from stp_jax import directions, stepsizes

KEY = jax.random.key(0)
# For tests in which the method plays no part. It compiles in a seventh of the default's time.
QUICK = stp_jax.stp(stepsizes.curvature(), directions.coordinate())


def orthonormal(n, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]


def rising(n):
    return np.arange(1, n + 1) / (n * (n + 1) / 2)


def with_law(law):
    return lambda n, **box: stp_jax.stp(stepsizes.inverse_sqrt(1.0), law(n), **box)


def with_rule(rule):
    return lambda n, **box: stp_jax.stp(rule, **box)


# Each row makes an optimizer for n parameters, and takes mask, lower and upper.
OPTIMIZERS = {
    "sphere": with_law(lambda n: directions.sphere()),
    "gaussian": with_law(lambda n: directions.gaussian()),
    "rademacher": with_law(lambda n: directions.rademacher()),
    "low_rank": with_law(lambda n: directions.low_rank()),
    "coordinate": with_law(lambda n: directions.coordinate()),
    "weighted_coordinate": with_law(lambda n: directions.coordinate(rising(n))),
    "basis": with_law(lambda n: directions.basis(orthonormal(n))),
    "ngd": with_law(lambda n: directions.normalized_gradient()),
    "signgd": with_law(lambda n: directions.sign_gradient()),
    "nrcd": with_law(lambda n: directions.gradient_coordinate()),
    "nsgd": with_law(lambda n: directions.stochastic_gradient()),
    "constant": with_rule(0.3),
    "schedule": with_rule(optax.cosine_decay_schedule(1.0, 200)),
    "gap": with_rule(stepsizes.gap(0.3, 0.0)),
    "sqrt_gap": with_rule(stepsizes.sqrt_gap(0.5, 0.0)),
    "finite_difference": with_rule(stepsizes.finite_difference(2.0)),
    "success_rule": with_rule(stepsizes.success_rule()),
    "curvature": with_rule(stepsizes.curvature()),
    "pstp_mean": lambda n, **box: stp_jax.pstp(3, **box),
    "pstp_best": lambda n, **box: stp_jax.pstp(3, combine="best", **box),
    "pstp_weighted": lambda n, **box: stp_jax.pstp(
        3, stepsizes.curvature(), combine="weighted", **box
    ),
    "adaptive": lambda n, **box: stp_jax.adaptive(**box),
    "adaptive_parallel": lambda n, **box: stp_jax.adaptive(tau=2, **box),
    "adaptive_wide": lambda n, **box: stp_jax.adaptive(width=16, **box),
    "planner": lambda n, **box: stp_jax.planner(3, 0.3, **box),
    "dds": lambda n, **box: stp_jax.baselines.dds(**box),
    "rgf": lambda n, **box: stp_jax.baselines.rgf(smoothing=0.01, **box),
}
FIRST_ORDER = ("ngd", "signgd", "nrcd", "nsgd")
# One row for each shape of step, for the tests in which the law and the formula play no part.
METHODS = ["sphere", "finite_difference", "pstp_mean", "pstp_weighted", "adaptive", "dds", "rgf"]


def slow(*values, **options):
    """A row that takes seconds to compile, and differs little from one that is not marked."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def only(quick, names):
    """The names as rows, of which all but the `quick` ones are slow."""
    return [name if name in quick else slow(name) for name in names]


every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)
every_method = pytest.mark.parametrize("name", METHODS)
methods_first = pytest.mark.parametrize("name", only(METHODS, OPTIMIZERS))


def bowl(params):
    """Least, with value 0, where every float is 0.5."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(params) if hasattr(leaf, "dtype")]
    floats = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return sum(jnp.sum((leaf.astype(float) - 0.5) ** 2) for leaf in floats)


def as_is(fun):
    """In place of `host`."""
    return fun


def rugged(x):
    return jnp.sum(x**2 + jnp.sin(7 * x) + 1)


def trajectory(opt, fun, x0, steps, key=KEY, fixed=True):
    """The parameters and states after each step of a user's own scan."""

    def step(carry, _):
        carry = opt.update(key, *carry, fun)
        return carry, carry

    start = (x0, opt.init(x0, value=fun(x0) if fixed else None))
    return jax.lax.scan(step, start, length=steps)[1]


class Menu(dict):
    """Objectives by name, whose runs share one compilation for each shape of the start."""

    def minimize(self, name, x0, key=KEY, target=-np.inf, max_evals=None, **options):
        options |= {"target": target, "max_evals": max_evals or 1000 * (np.size(x0) + 1)}
        index = np.int32(list(self).index(name))
        return stp_jax.minimize(self._chosen, x0, key=key, args=(index,), **options)

    @functools.cached_property
    def _chosen(self):
        functions = list(self.values())
        return lambda x, index: jax.lax.switch(index, functions, x)


class Recorder:
    """An objective that notes each point at which it really runs."""

    def __init__(self, fun):
        self.fun, self._points = fun, []

    def __call__(self, x, *args):
        jax.debug.callback(lambda x: self._points.append(np.array(x)), x)
        return self.fun(x, *args)

    @property
    def points(self):
        jax.effects_barrier()
        return np.array(self._points)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_same_bits(left, right):
    def raw(leaf):
        if not hasattr(leaf, "dtype"):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        return leaf.dtype, leaf.shape, np.asarray(leaf).tobytes()

    assert jax.tree.structure(left) == jax.tree.structure(right)
    for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        assert raw(a) == raw(b), (a, b)
