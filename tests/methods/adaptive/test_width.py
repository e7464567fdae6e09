"""`adaptive(width=…)`: what a step calls, in each driver, and what it refuses."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import stp_jax
from stp_jax import AskTell, Status, Terms, adaptive, minimize
from tests.support import KEY, assert_same_bits, bowl, slow, trajectory

X0 = np.array([1.5, -2.0, 0.25], np.float32)
WIDE = adaptive(width=32)


def valley(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def fit(x):
    return Terms(residuals=[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


class Calls:
    """An objective that notes the points of each call."""

    def __init__(self, fun):
        self.fun, self.batches = fun, []

    def __call__(self, x):
        def note(points):
            self.batches.append(np.atleast_2d(points))
            return np.zeros(np.shape(points)[:-1], np.float32)

        zero = jax.pure_callback(note, jnp.float32(0), x, vmap_method="expand_dims")
        return self.fun(x + zero), {"x": x, "label": "centre"}


@pytest.mark.parametrize(
    ("width", "n", "fun", "fixed", "box"),
    [
        (32, 3, valley, True, {"lower": -1.0, "upper": 2.0}),
        slow(11, 12, valley, False, {}),
        slow(64, 3, fit, False, {"lower": -1.0, "upper": 2.0}),
        slow(17, 300, valley, True, {}),
    ],
)
def test_a_step_is_one_call_on_different_points_and_gives_the_centres_aux(
    width, n, fun, fixed, box
):
    opt, calls, x = adaptive(width=width, **box), Calls(fun), jnp.linspace(-2, 1.5, n)
    state = opt.init(x, value=fun(x)) if fixed else opt.init(x, like=fun(x))

    @jax.jit
    def step(x, state):
        x, state, aux = opt.update(KEY, x, state, calls, has_aux=True)
        assert aux.pop("label") == "centre"
        return x, state, aux

    for count in range(1, 7):
        before = np.clip(x, box.get("lower", -9), box.get("upper", 9))
        x, state, aux = step(x, state)
        np.testing.assert_array_equal(aux["x"], before)
        assert [len(batch) for batch in calls.batches] == [width] * count
        assert len(np.unique(calls.batches[-1], axis=0)) >= (0.8 * width if box else width - 2)
        assert state.num_evals == width * count
    np.testing.assert_allclose(state.value, valley(x), rtol=1e-5)
    points = np.concatenate(calls.batches)
    assert box.get("lower", -np.inf) <= points.min() <= points.max() <= box.get("upper", np.inf)


class Pool(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *args):
        self.submitted += 1
        return super().submit(*args)


def test_host_and_ask_tell_make_the_compiled_run_in_rounds_of_the_width(x64):
    options = {"key": KEY, "optimizer": WIDE, "max_steps": 5}
    compiled = minimize(valley, x0 := np.float64(X0), **options)
    with Pool(2) as pool:
        hosted = minimize(stp_jax.host(lambda x: float(valley(x)), executor=pool), x0, **options)
    assert compiled.num_evals == hosted.num_evals == pool.submitted == 1 + 5 * 32

    search = AskTell(WIDE, x0, key=KEY)
    np.testing.assert_array_equal(search.ask()[0], x0)
    for count in range(5):
        assert (search.num_evals, len(search.ask())) == (32 * count, 32)
        search = pickle.loads(pickle.dumps(search))
        search.tell(jax.vmap(valley)(search.ask()))
    for params in (hosted.params, search.params):
        np.testing.assert_allclose(params, compiled.params, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stochastic", [False, True])
def test_ask_tell_learns_of_terms_from_its_first_round(stochastic):
    search = AskTell(WIDE, X0, key=KEY, stochastic=stochastic)
    for count in range(25):
        assert (search.num_evals, len(search.ask())) == (32 * count, 32)
        search.tell(jax.vmap(fit)(search.ask()))
    np.testing.assert_allclose(search.params, 1, atol=1e-3)


def test_the_default_budget_affords_a_thousand_steps_and_noise_is_averaged():
    def noisy(x, key):
        own = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x, jnp.uint32).sum())
        return bowl(x) + 0.1 * jax.random.normal(own)

    result = minimize(noisy, X0, key=KEY, optimizer=WIDE, stochastic=True)
    assert (result.num_steps, result.status) == (1000, Status.BUDGET_SPENT)
    assert bowl(result.params) < 1e-3  # A hundredth of the noise.


@pytest.mark.slow
def test_noise_in_an_objective_that_was_declared_fixed_gets_a_warning():
    rng = np.random.default_rng(0)
    noisy = stp_jax.host(lambda x: np.sum(x**2) + rng.normal() / 10)
    with pytest.warns(UserWarning, match="stochastic=True"):
        minimize(noisy, X0, key=KEY, optimizer=WIDE, max_steps=20)


@pytest.mark.slow
@pytest.mark.parametrize("fun", [valley, fit])
def test_chains_converge_each_as_it_would_alone(fun, x64):
    starts, keys = np.stack([X0, -X0, np.full(3, 1e3)]).astype(float), jax.random.split(KEY, 3)
    results = stp_jax.multistart(fun, starts, key=KEY, optimizer=WIDE)
    np.testing.assert_allclose(results.params, 1, atol=1e-6)
    np.testing.assert_array_equal(results.status, Status.CONVERGED)
    early = stp_jax.multistart(fun, starts, key=KEY, optimizer=WIDE, max_steps=4)
    alone = minimize(fun, starts[1], key=keys[1], optimizer=WIDE, max_steps=4)
    np.testing.assert_allclose(early.params[1], alone.params, atol=1e-4)


@pytest.mark.slow
@pytest.mark.eight_devices
@pytest.mark.parametrize(("fun", "kind"), [(valley, AxisType.Explicit), (fit, AxisType.Auto)])
def test_a_mesh_shares_out_the_call(fun, kind, x64):
    mesh = jax.make_mesh((8,), ("devices",), axis_types=(kind,))
    alone = minimize(fun, np.float64(X0), key=KEY, optimizer=adaptive(width=35), max_steps=4)
    with jax.set_mesh(mesh):
        opt = adaptive(width=35, mesh=mesh)
        shared = minimize(fun, np.float64(X0), key=KEY, optimizer=opt, max_steps=4)
    np.testing.assert_allclose(shared.params, alone.params, atol=1e-4)


@pytest.mark.slow
@pytest.mark.eight_devices
@pytest.mark.parametrize("opt", [adaptive(width=16), stp_jax.planner(4, 0.3)])
def test_sharded_parameters_keep_their_sharding(opt):
    mesh = jax.make_mesh((8,), ("devices",), axis_types=(AxisType.Explicit,))
    x = jax.device_put(jnp.ones(16), jax.NamedSharding(mesh, jax.P("devices")))
    moved, state = jax.jit(lambda x, state: opt.update(KEY, x, state, bowl))(x, opt.init(x))
    assert moved.sharding.is_equivalent_to(x.sharding, 1)
    assert state.value < bowl(x)


@pytest.mark.slow
@pytest.mark.parametrize(("fun", "steps"), [(valley, 20), (fit, 4)])
def test_a_pickled_run_goes_on_bit_for_bit_and_also_with_another_width(fun, steps):
    def run(start, steps, state=None, width=11):
        opt = adaptive(width=width)
        return minimize(fun, start, key=KEY, optimizer=opt, max_steps=steps, state=state)

    half = pickle.loads(pickle.dumps(run(np.zeros(12), steps)))
    assert_same_bits(run(half.params, 40, half.state), run(np.zeros(12), 40))
    assert run(half.params, 60, half.state, width=128).value < 1e-8


@pytest.mark.slow
def test_the_stream_of_an_nnx_argument_moves_on_once_a_step(lenient):
    nnx = pytest.importorskip("flax.nnx")
    rngs, x = nnx.Rngs(0), jnp.asarray(X0)
    state = WIDE.init(x)
    step = nnx.jit(
        lambda x, state, rngs: WIDE.update(
            KEY, x, state, lambda x, rngs: bowl(x) + jax.random.normal(rngs()), rngs
        )
    )
    for _ in range(3):
        x, state = step(x, state, rngs)
    assert rngs.default.count[...] == 3


@pytest.mark.slow
def test_frozen_leaves_and_half_precision_come_back_as_they_were():
    params = {"a": jnp.ones(2, jnp.bfloat16), "b": jnp.ones((2, 2)), "frozen": jnp.ones(2)}
    opt = adaptive(width=64, mask={"a": True, "b": True, "frozen": False})
    path, _ = trajectory(opt, bowl, params, 12)
    assert path["a"].dtype == jnp.bfloat16
    np.testing.assert_array_equal(path["frozen"], 1)
    np.testing.assert_allclose(np.float32(path["a"][-1]), 0.5, atol=0.01)
    np.testing.assert_allclose(path["b"][-1], 0.5, atol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: adaptive(tau=1, width=64), "tau or width, but not both"),
        (lambda: adaptive(width=10), "width.*11"),
        (lambda: adaptive(width=16.5), "width"),
        (lambda: adaptive(width=2**20).init(jnp.ones(1000)), "at most 268,435.*smaller width"),
        (
            lambda: adaptive(width=2**16).init(X0, value=Terms(residuals=jnp.ones(10**4))),
            "10,001 terms.*smaller width",
        ),
    ],
)
def test_bad_widths_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_tau_that_is_cut_gets_a_warning_that_names_width(recwarn):
    adaptive(tau=3).init(X0)
    adaptive(tau=400).init(jnp.ones(300))
    assert not recwarn
    with pytest.warns(UserWarning, match="tau is 4.*only 3 directions.*width"):
        adaptive(tau=4).init(X0)
    # The warning comes before the objective is traced, which spares this test a compilation.
    with pytest.warns(UserWarning, match="only 3 directions"), pytest.raises(ZeroDivisionError):
        stp_jax.multistart(lambda x: 1 / 0, np.ones((5, 3)), key=KEY, optimizer=adaptive(tau=4))
