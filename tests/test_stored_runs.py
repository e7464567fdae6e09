"""What a release stored in the middle of real work opens whole, and goes on.

`python -m tests.test_stored_runs` wrote the files of format 2 at its release, and never replaces
one. Those of format 1 are the same runs at that release.
"""

import contextlib
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import directions, knobs, stepsizes
from tests.stored import FOLDER, assert_whole, by_name, opened
from tests.support import KEY, assert_same_bits, bowl, rugged, slow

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


class Run(NamedTuple):
    """A run of `adaptive(tau=2)`, stored after some steps. `leader` was then in charge."""

    fun: object
    start: object
    steps: int
    leader: int | None = None
    bound: float | None = None

    def until(self, steps, params=None, state=None):
        box = {} if self.bound is None else {"lower": -self.bound, "upper": self.bound}
        return stp_jax.minimize(
            self.fun,
            self.start if state is None else params,
            key=KEY,
            optimizer=stp_jax.adaptive(tau=2, **box),
            stochastic=self.fun in (on_a_batch, shaken),
            state=state,
            max_steps=steps,
        )


RUNS = {
    "network": Run(network, WEIGHTS, 40),
    "network_changing": Run(on_a_batch, WEIGHTS, 60),
    "large": Run(bowl, vector(9000), 40),
    "large_changing": Run(shaken, vector(9000), 60),
    "large_changing_by_leaf": Run(shaken, vector(9000, 7), 60),
    "by_entry_changing": Run(shaken, vector(250), 300, leader=0),
    "noisy_diagonal_population": Run(shaken, vector(250), 6, leader=1),
    "noisy_population": Run(shaken, vector(4), 40, leader=1, bound=4.0),
    "opening": Run(ripples, vector(4), 5, leader=2, bound=4.0),
    "population": Run(ripples, vector(4), 60, leader=1, bound=4.0),
    "restart": Run(ripples, vector(4), 100, leader=0, bound=4.0),
    "scan": Run(ripples, vector(4), 300, leader=2, bound=4.0),
}
# Those that differ from another in little but their sizes.
VARIANTS = ("large", "large_changing_by_leaf", "by_entry_changing")
MORE_STEPS = 300


def true_value(name, params):
    fun = RUNS[name].fun
    return {on_a_batch: network, shaken: bowl}.get(fun, fun)(params)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *[slow(2, name) if name in VARIANTS else (2, name) for name in RUNS],
        slow(1, "network_changing"),
        (1, "large_changing"),
    ],
)
def test_a_run_opens_whole_and_gains_as_the_release_did(version, name):
    (params, fields), released = opened(FOLDER / f"v{version}_run_{name}.npz")
    state, run = stp_jax.State(**fields), RUNS[name]
    assert_whole(fields, state)
    end = run.until(run.steps + MORE_STEPS, params, state)
    before, after = true_value(name, params), true_value(name, end.params)
    assert end.num_steps > run.steps
    assert before - after >= (before - released) / 2


def test_a_search_on_a_network_asks_for_the_points_that_it_had_handed_out():
    search, corners = pickle.loads((FOLDER / "v2_ask_tell_network.pickle").read_bytes())
    np.testing.assert_allclose(search.ask()["w"][:, :3, :3], corners, rtol=1e-4, atol=1e-7)
    before = search.value
    for _ in range(9):
        search.tell(jax.vmap(network)(search.ask()))
    assert search.value < before


def test_the_result_of_a_broken_host_run_evaluates_no_point_again():
    opt, part, points = pickle.loads((FOLDER / "v2_broken_result.pickle").read_bytes())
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


def test_optimizers_open_with_their_settings():
    assert pickle.loads((FOLDER / "v2_optimizers.pickle").read_bytes()) == optimizers()


def tuned():
    space = {"a": knobs.log_uniform(0.1, 9), "b": knobs.integer(1, 5), "c": knobs.choice("x", [1])}
    fun = stp_jax.host(lambda s: s["a"] + s["b"])
    return stp_jax.tune(fun, space, key=KEY, max_evals=5, maximize=True), space


def test_a_tuning_opens_and_draws_and_its_space_can_be_tuned_again():
    result, space = pickle.loads((FOLDER / "v2_tuning.pickle").read_bytes())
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


def write_missing():
    for name, run in RUNS.items():
        with (
            contextlib.suppress(FileExistsError),
            open(FOLDER / f"v2_run_{name}.npz", "xb") as file,
        ):
            part, whole = run.until(run.steps), run.until(run.steps + MORE_STEPS)
            assert run.leader is None or part.state.memory["schedule"]["leader"] == run.leader, name
            released = true_value(name, whole.params)
            np.savez_compressed(file, next=released, **by_name((part.params, part.state)))
    for name, make in [
        ("ask_tell_network", search_on_a_network),
        ("broken_result", broken_result),
        ("optimizers", optimizers),
        ("tuning", tuned),
    ]:
        with contextlib.suppress(FileExistsError), open(FOLDER / f"v2_{name}.pickle", "xb") as file:
            pickle.dump(make(), file)


if __name__ == "__main__":
    write_missing()
