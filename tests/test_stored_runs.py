"""What a release stored in the middle of real work opens whole, and goes on.

`python -m tests.test_stored_runs` writes the files of today's format, and never replaces one. Those
of earlier formats are the same runs at their releases. The tests also store afresh, so that what
writes the files is known to work when the next format needs it.
"""

import dataclasses
import pickle
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import Terms, directions, knobs, stepsizes
from stp_jax._step.formats import FORMAT_VERSION
from tests.stored import FOLDER, assert_whole, by_name, opened
from tests.support import KEY, assert_same_bits, bowl, rugged

INPUTS = np.random.default_rng(0).normal(size=(16, 96)).astype(np.float32)
WEIGHTS = {"b": np.zeros(96, np.float32), "w": np.zeros((96, 96), np.float32)}


def network(params, inputs=INPUTS):
    return jnp.mean((jnp.tanh(inputs @ params["w"] + params["b"][None]) - 0.5) ** 2)


def on_a_batch(params, key):
    return network(params, INPUTS + jax.random.normal(key, INPUTS.shape) / 9)


def shaken(params, key):
    return bowl(jax.tree.map(lambda v: v + jax.random.normal(key, v.shape) / 9, params))


def vector(*sizes):
    return [np.linspace(-3, 3, size, dtype=np.float32) for size in sizes]


def ripples(params):
    return rugged(params[0])


def with_signs(params, key=KEY):
    inputs = jax.random.normal(key, INPUTS.shape)
    return jnp.mean(jnp.sign(inputs @ params["w"] + params["b"][None]) != jnp.sign(inputs))


def with_signs_on_one_batch(params):
    return with_signs(params)


def coupled(params):
    return jnp.sum(jnp.cumsum(params[0] - 1) ** 2)


def valley(params):
    [x] = params
    return Terms(residuals=[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def on_a_sphere(params):
    [x] = params
    return Terms(rugged(x), inequalities=1 - x.mean(), equalities=jnp.mean(x**2) - 2)


def shaken_on_a_sphere(params, key):
    return dataclasses.replace(on_a_sphere(params), value=shaken(params, key))


# For each changing objective, a fixed one by which to judge a run.
TRUTHS = {
    on_a_batch: network,
    shaken: bowl,
    with_signs: lambda params: jax.vmap(with_signs, (None, 0))(params, jax.random.split(KEY, 50)),
    shaken_on_a_sphere: lambda params: dataclasses.replace(on_a_sphere(params), value=bowl(params)),
}


def active(role):
    return lambda memory: memory["schedule"]["active"] == role


def is_stepped(memory):
    readings = memory["strategies"]["pursuit"]["roughness"]
    return min(readings["short"], readings["long"]) > 0.25


class Run(NamedTuple):
    """A run of `adaptive(tau=2)`. It is stored after some steps, as soon as it `is_there`."""

    fun: Callable
    start: object
    steps: int
    is_there: Callable = lambda memory: True
    bound: float | None = None

    def until(self, steps, params=None, state=None):
        box = {} if self.bound is None else {"lower": -self.bound, "upper": self.bound}
        return stp_jax.minimize(
            self.fun,
            self.start if state is None else params,
            key=KEY,
            optimizer=stp_jax.adaptive(tau=2, **box),
            stochastic=self.fun in TRUTHS,
            state=state,
            max_steps=steps,
        )

    def true_value(self, params):
        """With a price on the violations beyond the tolerance, if there are constraints."""
        found = TRUTHS.get(self.fun, self.fun)(params)
        if self.fun is valley:
            return sum(jnp.sum(part**2) for part in found.residuals)
        if isinstance(found, Terms):
            offs = found.inequalities, abs(found.equalities)
            return found.value + 1e3 * sum(max(off - 1e-4, 0) for off in offs)
        return found.mean()

    def store(self, file):
        """Writes it, with the value that this release has `MORE_STEPS` later."""
        part = self.until(self.steps)
        while not self.is_there(part.state.memory):
            assert part.num_steps < 10 * self.steps
            part = self.until(int(part.num_steps) + 1, part.params, part.state)
        later = self.true_value(self.until(int(part.num_steps) + MORE_STEPS).params)
        np.savez_compressed(file, next=later, **by_name((part.params, part.state)))


SINCE_FORMAT_2 = {
    "network": Run(network, WEIGHTS, 40),
    "network_changing": Run(on_a_batch, WEIGHTS, 60),
    "large": Run(bowl, vector(9000), 40),
    "large_changing": Run(shaken, vector(9000), 60),
    "large_changing_by_leaf": Run(shaken, vector(9000, 7), 60),
    "by_entry_changing": Run(shaken, vector(250), 300, active(0)),
    "noisy_diagonal_population": Run(shaken, vector(250), 6, active(1)),
    "noisy_population": Run(shaken, vector(4), 40, active(1), bound=4.0),
    "opening": Run(ripples, vector(4), 5, active(2), bound=4.0),
    "population": Run(ripples, vector(4), 60, active(1), bound=4.0),
    "restart": Run(ripples, vector(4), 100, active(0), bound=4.0),
    "scan": Run(ripples, vector(4), 300, active(2), bound=4.0),
}
RUNS = SINCE_FORMAT_2 | {
    "limited_memory": Run(coupled, vector(210), 1300, active(3)),
    "stepped_network": Run(with_signs, WEIGHTS, 200, is_stepped),
    "stepped_network_fixed": Run(with_signs_on_one_batch, WEIGHTS, 100, is_stepped),
    "fit": Run(valley, vector(6), 5, active(0)),
    "constraints": Run(on_a_sphere, vector(4), 3, active(0), bound=4.0),
    "constraints_population": Run(on_a_sphere, vector(4), 150, active(1), bound=4.0),
    "constraints_changing": Run(shaken_on_a_sphere, vector(4), 2, active(0)),
    "penalty": Run(on_a_sphere, vector(250), 20),
    "penalty_changing": Run(shaken_on_a_sphere, vector(250), 40),
}
# Those that differ from another in little but their sizes.
VARIANTS = ("large", "large_changing_by_leaf", "by_entry_changing")
MORE_STEPS = 300


def assert_opens_whole_and_gains_as_the_release_did(run, file):
    (params, fields), released = opened(file)
    state = stp_jax.State(**fields)
    assert_whole(fields, state)
    assert run.is_there(state.memory)
    end = run.until(int(state.count) + MORE_STEPS, params, state)
    before, after = run.true_value(params), run.true_value(end.params)
    assert end.num_steps > state.count
    assert before - after >= (before - released) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "name"),
    [
        (1, "network_changing"),
        (1, "large_changing"),
        *[(2, name) for name in SINCE_FORMAT_2],
        *[(3, name) for name in RUNS],
    ],
)
def test_a_run_opens_whole_and_gains_as_the_release_did(version, name):
    file = FOLDER / f"v{version}_run_{name}.npz"
    assert_opens_whole_and_gains_as_the_release_did(RUNS[name], file)


def test_so_does_one_that_is_stored_today(tmp_path):
    RUNS["population"].store(tmp_path / "run.npz")
    assert_opens_whole_and_gains_as_the_release_did(RUNS["population"], tmp_path / "run.npz")


def unpickled(version, name):
    if version == "today":
        return pickle.loads(pickle.dumps(PICKLES[name]()))
    return pickle.loads((FOLDER / f"v{version}_{name}.pickle").read_bytes())


every_release = pytest.mark.parametrize("version", [2, 3, "today"])


@every_release
def test_a_search_on_a_network_asks_for_the_points_that_it_had_handed_out(version):
    search, corners = unpickled(version, "ask_tell_network")
    np.testing.assert_allclose(search.ask()["w"][:, :3, :3], corners, rtol=1e-4, atol=1e-7)
    before = search.value
    for _ in range(9):
        search.tell(jax.vmap(network)(search.ask()))
    assert search.value < before


@every_release
def test_the_result_of_a_broken_host_run_evaluates_no_point_again(version):
    opt, part, points = unpickled(version, "broken_result")
    calls = []
    fun = stp_jax.host(lambda x: calls.append(x) or rugged(x))
    end = stp_jax.minimize(fun, part.params, key=KEY, optimizer=opt, state=part.state, max_steps=9)
    assert (part.num_evals, end.num_evals) == (len(points), len(points) + len(calls))
    assert not any(np.array_equal(calls[0], point) for point in points)
    assert_same_bits(part.history.value[-1], part.value)


def optimizers():
    return [
        stp_jax.adaptive({"w": 0.1}, tau=3, mask={"w": True}, lower=0.0),
        stp_jax.stp(),
        stp_jax.stp(stepsizes.success_rule(), directions.coordinate([0.25, 0.75])),
        stp_jax.pstp(3, stepsizes.curvature(), directions.low_rank(2), combine="weighted"),
        stp_jax.stp(stepsizes.finite_difference(2.0), directions.sign_gradient()),
        stp_jax.baselines.dds(),
        stp_jax.baselines.rgf(),
    ]


@every_release
def test_optimizers_open_with_their_settings(version):
    assert unpickled(version, "optimizers") == optimizers()


def tuned():
    space = {"a": knobs.log_uniform(0.1, 9), "b": knobs.integer(1, 5), "c": knobs.choice("x", [1])}
    fun = stp_jax.host(lambda s: s["a"] + s["b"])
    return stp_jax.tune(fun, space, key=KEY, max_evals=5, maximize=True), space


@every_release
def test_a_tuning_opens_and_draws_and_its_space_can_be_tuned_again(version):
    result, space = unpickled(version, "tuning")
    assert result.value == max(trial["a"] + trial["b"] for trial in result.trials)
    assert [ax.get_xlabel() for ax in result.plot().axes] == ["trial", "a", "b", "c"]
    again = stp_jax.tune(
        stp_jax.host(lambda _: 0), space, key=KEY, max_evals=1, start=result.params
    )
    assert again.params == result.params


def search_on_a_network():
    search = stp_jax.AskTell(stp_jax.adaptive(tau=2), WEIGHTS, key=KEY)
    while search.num_evals < 30 or len(search.ask()["w"]) == 1:
        search.tell(jax.vmap(network)(search.ask()))
    return search, search.ask()["w"][:, :3, :3].copy()


def broken_result():
    opt, points = stp_jax.adaptive(tau=2), []

    def flaky(x):
        if len(points) == 7:
            raise ConnectionError
        return points.append(x) or rugged(x)

    try:
        stp_jax.minimize(stp_jax.host(flaky), *vector(4), key=KEY, optimizer=opt, history=True)
    except ConnectionError as error:
        return opt, error.stp_result, points


PICKLES = {
    "ask_tell_network": search_on_a_network,
    "broken_result": broken_result,
    "optimizers": optimizers,
    "tuning": tuned,
}

if __name__ == "__main__":
    for name, run in RUNS.items():
        if not (file := FOLDER / f"v{FORMAT_VERSION}_run_{name}.npz").exists():
            run.store(file)
    for name, make in PICKLES.items():
        if not (file := FOLDER / f"v{FORMAT_VERSION}_{name}.pickle").exists():
            file.write_bytes(pickle.dumps(make()))
