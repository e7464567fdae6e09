"""The promises of docs/behaviour.md, checked on the device at its default matmul precision."""

import functools
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

import stp_jax
from examples.gpu.runner import Finding
from stp_jax import directions, stepsizes

STEPS = 40
# Rounding differences grow from step to step, so drivers are compared after this many.
_FEW_STEPS = 2
# They may then differ by this share of the way that they have come.
_SAME_PATH = 0.02
# The error of a value, over the first value. A GPU keeps 10 bits in a product, and a TPU 7.
_ROUNDING = {"cpu": 1e-5, "gpu": 2.0**-10, "tpu": 2.0**-7}


class Conditions(NamedTuple):
    """What the checks vary in an objective. They are data, so that nothing is compiled again."""

    offset: float = 0.0  # It is added to each error.
    exact: bool = False  # Whether products keep all their digits.


USUAL, EXACT = Conditions(), Conditions(exact=True)


class Setup(NamedTuple):
    """An optimizer, and a regression with one hidden layer for it to fit."""

    opt: stp_jax.Optimizer
    width: int  # From 96 on, the directions of `adaptive` are of low rank.
    fixed: bool = True  # If not, each step draws a minibatch.
    residuals: bool = False

    def start(self) -> Any:
        rng, width = np.random.default_rng(0), self.width
        return {
            "hidden": jnp.float32(rng.normal(size=(width, width)) / width**0.5),
            "output": jnp.float32(rng.normal(size=(width, 2)) / width**0.5),
            "bias": jnp.zeros((1, 2), jnp.bfloat16),
            "counter": jnp.int32(7),
        }

    def loss(self, params: Any, *args: Any) -> Any:
        """Its arguments are a key if it is not fixed, and then the `Conditions`."""
        inputs = jax.random.normal(jax.random.key(1) if self.fixed else args[0], (64, self.width))
        offset, exact = args[-1]

        def outputs(precision: str | None) -> jax.Array:
            hidden = jnp.tanh(jnp.matmul(inputs, params["hidden"], precision=precision))
            return jnp.matmul(hidden, params["output"], precision=precision)

        targets = jnp.sin(inputs[:, :2]) - params["bias"].astype(jnp.float32)
        errors = jnp.where(exact, outputs("highest"), outputs(None)) - targets + offset
        return stp_jax.Terms(residuals=errors) if self.residuals else jnp.sum(errors**2)

    def value(self, params: Any, *args: Any) -> jax.Array:
        return self._replace(residuals=False).loss(params, *args)


SETUPS = {
    "stp": Setup(stp_jax.stp(0.1), 4),
    "pstp-low-rank": Setup(
        stp_jax.pstp(8, stepsizes.curvature(), directions.low_rank(), combine="weighted"), 96
    ),
    "adaptive": Setup(stp_jax.adaptive(tau=4), 4),
    "adaptive-terms": Setup(stp_jax.adaptive(tau=4), 4, residuals=True),
    "adaptive-wide": Setup(stp_jax.adaptive(width=128), 4),
    "adaptive-network": Setup(stp_jax.adaptive(tau=8), 96),
    "adaptive-minibatches": Setup(stp_jax.adaptive(tau=8), 96, fixed=False),
}


class Broken(Exception):
    """A promise does not hold."""


def require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise Broken(otherwise)


def same_bits(one: Any, other: Any) -> bool:
    left, right = ([np.asarray(v).tobytes() for v in jax.tree.leaves(t)] for t in (one, other))
    return left == right


def distance(one: Any, other: Any) -> float:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return sum(np.sum((np.asarray(a, float) - np.asarray(b, float)) ** 2) for a, b in pairs) ** 0.5


class Promises:
    """A method for each promise. They share a compiled step, a compiled run and compiled chains."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.start, self.key = setup, setup.start(), jax.random.key(0)
        self.traces, self.config = 0, dict(jax.config.values)
        self.step, self.loss = jax.jit(self._step), jax.jit(setup.loss)
        self.chains = jax.jit(jax.vmap(functools.partial(self._minimize, _FEW_STEPS)))

    def never_worse(self) -> None:
        params, states = zip(*self._loop(), strict=True)
        values, value = np.array([state.value for state in states[1:]]), jax.jit(self.setup.value)
        first, last = (value(p, *self._args(0, USUAL)) for p in (params[0], params[-1]))
        true = [value(p, *self._args(count, USUAL)) for count, p in enumerate(params[1:])]
        error = np.abs(values - true).max() / first
        require(error <= _ROUNDING[jax.default_backend()], f"a value is off by {error:.1e}")
        require(last < first, "the run has gained nothing")
        if self.setup.fixed:
            require(np.all(np.diff(values) <= 0), "the value rose")
            ties = 1 + np.flatnonzero(np.diff(values) == 0)
            require(all(same_bits(*params[k : k + 2]) for k in ties), "a tie moved the parameters")

    def nan_is_the_worst_value(self) -> None:
        params, state = self._loop()[-1]
        for offset in (np.nan, np.inf):
            moved, _ = self.step(params, state, Conditions(offset))
            require(same_bits(moved, params), f"a point with the value {offset} was taken")
        params, state = self._begun(Conditions(np.nan))
        for _ in range(3):
            params, state = self.step(params, state, USUAL)
        require(np.isfinite(state.value), "a start with the value NaN was not left")
        sick, healthy = (self._first_chain(USUAL, other) for other in (Conditions(np.nan), USUAL))
        require(same_bits(sick, healthy), "a NaN in one chain has changed another")

    def what_goes_in_comes_out(self) -> None:
        first, *_, last = self._loop()
        chex.assert_trees_all_equal_shapes_and_dtypes(last, first)
        require(last[0]["counter"] == 7, "an integer has moved")
        placed = [jax.tree.map(lambda leaf: leaf.sharding, pair[0]) for pair in (first, last)]
        require(placed[0] == placed[1], "the parameters are on another device")

    def same_key_same_run(self) -> None:
        """Two drivers may get kernels that round unalike, so they are compared with all digits."""
        require(same_bits(self._loop(), self._loop()), "one loop gave two runs")
        end = self._minimize(_FEW_STEPS, EXACT).params
        others = {"vmap": self._first_chain(EXACT, USUAL)}
        if self.setup.fixed:  # `minimize` has keys of its own for the minibatches.
            others["a loop of update"] = self._loop(EXACT)[_FEW_STEPS][0]
        way = distance(end, self.start)
        for name, other in others.items():
            gap = distance(end, other)
            require(gap <= _SAME_PATH * way, f"{name} is {gap:.1e} off after a way of {way:.1e}")

    def one_trace(self) -> None:
        self._loop()
        require(self.traces == 1, f"the step was traced {self.traces} times")
        require(jax.config.values == self.config, "JAX's configuration has changed")

    def errors_come_early(self) -> None:
        opt, pair, message = self.setup.opt, self._begun(USUAL), ""
        try:
            jax.eval_shape(lambda: opt.update(self.key, *pair, lambda params: params["output"]))
        except ValueError as error:
            message = str(error)
        require("value_fn" in message, "an objective that returns a matrix was not refused by name")

    def a_resumed_run_has_the_same_bits(self) -> None:
        part = pickle.loads(pickle.dumps(self._minimize(STEPS // 3, USUAL)))
        resumed, unbroken = (self._minimize(STEPS, USUAL, before) for before in (part, None))
        require(same_bits(resumed, unbroken), "it differs from an unbroken one")

    def _args(self, count: Any, conditions: Conditions) -> tuple[Any, ...]:
        return (conditions,) if self.setup.fixed else (jax.random.key(count), conditions)

    def _step(self, params: Any, state: Any, conditions: Conditions) -> Any:
        self.traces += 1
        args = self._args(state.count, conditions)
        return self.setup.opt.update(self.key, params, state, self.setup.loss, *args)

    def _begun(self, conditions: Conditions) -> Any:
        first = self.loss(self.start, *self._args(0, conditions))
        name = "value" if self.setup.fixed else "like"
        return self.start, self.setup.opt.init(self.start, **{name: first})

    def _loop(self, conditions: Conditions = USUAL) -> list[Any]:
        """The parameters and the state at the start, and after each step of a Python loop."""
        path = [self._begun(conditions)]
        for _ in range(STEPS):
            path.append(self.step(*path[-1], conditions))
        return path

    def _minimize(self, steps: int, conditions: Conditions, before: Any = None) -> Any:
        return stp_jax.minimize(
            self.setup.loss,
            self.start if before is None else before.params,
            key=self.key,
            optimizer=self.setup.opt,
            args=(jax.tree.map(jnp.asarray, conditions),),
            stochastic=not self.setup.fixed,
            state=None if before is None else before.state,
            max_steps=steps,
        )

    def _first_chain(self, *conditions: Conditions) -> Any:
        """Where the first ends, of chains under `vmap` with these conditions."""
        ends = self.chains(jax.tree.map(lambda *each: jnp.array(each), *conditions)).params
        return jax.tree.map(lambda leaf: leaf[0], ends)


CHECKS: list[Callable[[Promises], None]] = [
    Promises.never_worse,
    Promises.nan_is_the_worst_value,
    Promises.what_goes_in_comes_out,
    Promises.same_key_same_run,
    Promises.a_resumed_run_has_the_same_bits,
    Promises.one_trace,
    Promises.errors_come_early,
]


def checked(name: str) -> Finding:
    """Whether each promise holds in one of the `SETUPS`."""
    promises, broken = Promises(SETUPS[name]), {}
    for check in CHECKS:
        try:
            check(promises)
        except (Broken, AssertionError) as error:
            broken[check.__name__] = f"{check.__name__.replace('_', ' ').capitalize()}: {error}."
    holds = {check.__name__: check.__name__ not in broken for check in CHECKS}
    if broken:
        return Finding("\n".join(broken.values()), holds, "failed")
    return Finding("The six promises hold, and a resumed run has the same bits.", holds)
