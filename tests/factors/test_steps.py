"""Low-rank steps on whole models, against the same directions multiplied out."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding

import stp_jax
from stp_jax import directions, stepsizes
from tests.support import KEY, Recorder, assert_same_bits, slow, trajectory

pytestmark = [pytest.mark.device, pytest.mark.usefixtures("lenient")]
LAW, RNG = directions.low_rank(), np.random.default_rng(0)
TOKENS = RNG.integers(40, size=(3, 6))
IMAGES, ROWS = (RNG.normal(size=shape).astype(np.float32) for shape in [(2, 6, 6, 4), (8, 32)])
WEIGHTS = {
    name: RNG.normal(size=shape).astype(np.float32) / 6
    for name, shape in {"bias": (24,), "first": (32, 24), "second": (24, 16)}.items()
}


def network(params, rows=ROWS):
    hidden = jnp.tanh(rows.astype(params["first"].dtype) @ params["first"] + params["bias"])
    return jnp.mean((hidden @ params["second"] - 1).astype(float) ** 2)


def weighted(tau=4, stepsize=0.3, **options):
    return stp_jax.pstp(tau, stepsize, LAW, combine="weighted", **options)


@pytest.fixture
def densely(monkeypatch):
    """Calls a function while no leaf is worth factoring."""

    def call(function, *args):
        with monkeypatch.context() as patch:
            patch.setattr("stp_jax._arrays.layout._MIN_FACTORED", 2**40)
            return function(*args)

    return call


def two_steps(opt, loss, params):
    arrays, rest = eqx.partition(params, eqx.is_array)
    path, states = trajectory(opt, lambda p: loss(eqx.combine(p, rest)), arrays, 2)
    return path, states.value


def assert_close(left, right, tolerance=1e-4):
    for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


class Block(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        x += nn.MultiHeadDotProductAttention(2, use_bias=False)(nn.LayerNorm()(x))
        return x + nn.Dense(16)(nn.gelu(nn.Dense(32)(x))), None


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, tokens):
        table = nn.Embed(40, 16)
        layers = nn.scan(
            nn.remat(Block), variable_axes={"params": 0}, split_rngs={"params": True}, length=2
        )
        return table.attend(layers()(Block()(table(tokens), None)[0], None)[0])


def linen():
    def loss(params):
        logits = Transformer().apply(params, TOKENS)
        decay = 1e-3 * optax.tree.norm(params, squared=True)
        return optax.softmax_cross_entropy_with_integer_labels(logits, TOKENS).mean() + decay

    return jax.jit(Transformer().init)(KEY, TOKENS), loss


def nnx_model():
    from flax import nnx

    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Conv(4, 8, (3, 3), strides=2, rngs=rngs),
        nnx.relu,
        nnx.ConvTranspose(8, 16, (2, 2), strides=2, rngs=rngs),
        lambda x: x.reshape(2, -1, 16)[:, :5],
        nnx.RNN(nnx.OptimizedLSTMCell(16, 8, rngs=rngs)),
    )
    graph, params, rest = nnx.split(model, nnx.Param, ...)
    return params, lambda params: jnp.mean(
        (nnx.merge(graph, params, rest, copy=True)(IMAGES) - 1) ** 2
    )


def equinox():
    def loss(model):
        table, cell, mlp = model

        def one(tokens):
            inputs = jax.vmap(table)(tokens)
            return mlp(jax.lax.scan(lambda h, x: (cell(x, h), None), jnp.zeros(16), inputs)[0])

        return jnp.mean((jax.vmap(one)(jnp.array(TOKENS)) - 1) ** 2)

    layers = eqx.nn.Embedding(40, 16, key=KEY), eqx.nn.GRUCell(16, 16, key=KEY)
    return (*layers, eqx.nn.MLP(16, 16, 32, 1, key=KEY)), loss


@pytest.mark.parametrize("model", [slow(linen), slow(nnx_model), equinox])
def test_whole_models_keep_their_factors(model, densely):
    (params, loss), opt = model(), stp_jax.pstp(3, 0.3, LAW, combine="best")
    verdicts = list(opt.explain(params, opt.init(params), loss).values())
    assert verdicts.count("low-rank") >= 4
    assert set(verdicts) <= {
        "low-rank",
        "dense: the leaf is too small to gain, or one of many small ones",
    }
    assert_close(two_steps(opt, loss, params), densely(two_steps, opt, loss, params))


@pytest.mark.parametrize(
    "opt",
    [
        stp_jax.stp(stepsizes.curvature(), directions.low_rank(2)),
        stp_jax.pstp(3, stepsizes.finite_difference(2.0, 0.01), LAW),
        weighted(mask={"bias": True, "first": False, "second": True}),
    ],
)
def test_the_path_is_that_of_dense_points(opt, densely, x64):
    params = jax.tree.map(np.float64, WEIGHTS)
    assert_close(two_steps(opt, network, params), densely(two_steps, opt, network, params), 1e-6)


@pytest.mark.parametrize("room", [slow(1), 40_000])
def test_a_batch_in_pieces_takes_the_same_step(room, monkeypatch):
    whole = two_steps(weighted(11), network, WEIGHTS)
    monkeypatch.setattr("stp_jax._evaluation.shared_weights._BYTES_ON_A_CPU", room)
    monkeypatch.setattr("stp_jax._methods.lines._ROOM", 1100)
    assert_close(two_steps(weighted(11), network, WEIGHTS), whole)


@pytest.mark.parametrize(
    ("opt", "value", "decays"),
    [
        slow(weighted(32), None, True),
        # XLA would share a decay's sums with the step's.
        slow(stp_jax.adaptive(tau=32), None, False),
        slow(stp_jax.adaptive(tau=32), None, True),
        slow(stp_jax.adaptive(tau=32), 1.0, False),
        slow(stp_jax.stp(0.1, LAW), 1.0, True),
    ],
)
def test_a_step_holds_no_copy_of_the_weights(opt, value, decays, on_the_cpu):
    def loss(layers):
        x = jnp.ones((8, 1024))
        for layer in layers:
            x = jnp.tanh(x @ layer)
        return x.mean() + sum(jnp.sum(layer**2) for layer in layers if decays)

    params = [jax.ShapeDtypeStruct((1024, 1024), jnp.float32)] * 16
    step = jax.jit(lambda *pair: opt.update(KEY, *pair, loss), donate_argnums=(0, 1))
    state = jax.eval_shape(lambda params: opt.init(params, value), params)
    used = step.lower(params, state).compile().memory_analysis()
    assert used.temp_size_in_bytes <= 0.25 * used.argument_size_in_bytes


@pytest.mark.slow
@pytest.mark.parametrize("stored", [jnp.bfloat16, jnp.float32])
def test_the_kept_value_is_that_of_the_rounded_point(stored, optimized):
    def loss(params):
        narrow = jax.tree.map(lambda v: jax.lax.reduce_precision(v.astype(float), 8, 7), params)
        return network(narrow)

    opt, params = weighted(stepsize=0.02), jax.tree.map(lambda v: v.astype(stored), WEIGHTS)
    path, states = trajectory(opt, loss, params, 30)
    assert set(opt.explain(params, opt.init(params), loss).values()) == {"low-rank"}
    np.testing.assert_allclose(states.value, jax.vmap(loss)(path), rtol=2e-6)
    assert np.all(np.diff(states.value) <= 0)
    assert states.value[-1] < states.value[0]


def test_points_stay_within_bounds():
    loss, opt = Recorder(lambda w: jnp.sum((ROWS @ w - 1) ** 2)), weighted(lower=0.0)
    w = np.abs(WEIGHTS["first"]) / 9
    trajectory(opt, loss, w, 3)
    assert loss.points.min() == 0
    assert "bounds" in opt.explain(w, opt.init(w), loss)[""]


def test_evaluations_are_counted_and_bad_points_refused():
    loss = Recorder(lambda w: jnp.where((w[1] == 0).all(), 1.0, jnp.nan))
    w = -jnp.zeros((16, 16))
    path, states = trajectory(weighted(), loss, w, 2)
    assert_same_bits(path[-1], w)
    assert len(loss.points) == 1 + states.num_evals[-1]
    w = w.at[0, 0].set(jnp.inf)
    assert_same_bits(trajectory(weighted(), lambda w: w[1].sum(), w, 2)[0][-1], w)


@pytest.mark.eight_devices
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("cut", ["directions", "weights", "data"])
def test_devices_take_the_same_step(kind, cut):
    mesh = jax.make_mesh((8,), ("devices",), (kind,))

    def placed(array, *spec):
        return jax.device_put(array, NamedSharding(mesh, jax.P(*spec)))

    def step(opt, params, rows):
        return jax.jit(lambda p, s, rows: opt.update(KEY, p, s, network, rows))(
            params, opt.init(params), rows
        )[0]

    params = jax.tree.map(placed, WEIGHTS) if cut != "directions" else WEIGHTS
    if cut == "weights":
        params["second"] = placed(WEIGHTS["second"], None, "devices")
    rows = placed(ROWS, "devices") if cut == "data" else ROWS
    found = step(weighted(mesh=mesh if cut == "directions" else None), params, rows)
    assert_close(found, step(weighted(), WEIGHTS, ROWS))
    if cut == "weights":
        assert found["second"].sharding.is_equivalent_to(params["second"].sharding, 2)


def test_explain_names_the_leaf_the_operation_and_its_place():
    def loss(params):
        return network(params) + jnp.abs(params["second"]).sum()

    verdicts = weighted().explain(WEIGHTS, weighted().init(WEIGHTS), loss)
    assert list(verdicts) == ["['first']", "['second']"]
    assert verdicts["['first']"] == "low-rank"
    assert verdicts["['second']"].startswith("multiplied out for abs at ")
    assert "test_steps.py" in verdicts["['second']"]
    dense = stp_jax.stp().explain(WEIGHTS, stp_jax.stp().init(WEIGHTS), loss)
    assert dense["['first']"].startswith("dense")


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda p: ROWS @ (p["first"] + p["bias"]), "add with an array that differs"),
        (lambda p: ROWS @ (p["first"] * np.ones((2, 32, 24), np.float32)), "mul at"),
    ],
    ids=["shift", "broadcast"],
)
def test_explain_says_where_a_point_costs_an_array_of_full_size(loss, cause):
    for opt in (weighted(), stp_jax.stp(0.1, LAW)):
        verdicts = opt.explain(WEIGHTS, opt.init(WEIGHTS), lambda p: loss(p).sum())
        assert verdicts["['first']"].startswith(f"multiplied out for {cause}")


def weight_norm():
    model = nn.WeightNorm(nn.Dense(24))
    return model.init(KEY, ROWS), lambda params: jnp.tanh(model.apply(params, ROWS)).sum()


def masked():
    return WEIGHTS, lambda p: network(p | {"first": p["first"] * (WEIGHTS["first"] > 0)})


def adapted():
    frozen, a, b = (RNG.normal(size=shape) / 8 for shape in [(32, 64), (32, 8), (8, 64)])
    return [a, b], lambda p: jnp.tanh(ROWS @ (frozen + p[0] @ p[1])).sum()


@pytest.mark.parametrize("model", [weight_norm, masked, adapted])
def test_rewritten_weights_keep_their_factors(model, densely, x64):
    (params, loss), opt = model(), weighted()
    params = jax.tree.map(np.float64, params)
    assert set(opt.explain(params, opt.init(params), loss).values()) == {"low-rank"}
    assert_close(two_steps(opt, loss, params), densely(two_steps, opt, loss, params), 1e-6)


BEST = stp_jax.pstp(4, 4e-4, LAW, combine="best")


@pytest.mark.parametrize(
    ("opt", "fixed"),
    [
        (stp_jax.stp(4e-4, LAW), True),
        (stp_jax.stp(4e-4, LAW), False),
        (stp_jax.stp(stepsizes.curvature(4e-4), LAW), True),
        (BEST, False),
        (weighted(stepsize=4e-4), True),
        (stp_jax.adaptive(4e-4, tau=2), True),
    ],
)
def test_a_move_that_the_weights_cannot_hold_gains_nothing(opt, fixed):
    # Whole numbers whose rows sum to 0, so that the start's value has no rounding error.
    rows = np.tile(np.round(3 * ROWS), 3)
    rows[:, -1] -= rows.sum(axis=1)

    def loss(w):
        return jnp.sum((rows @ w - 1) ** 2)

    start = jnp.full((96, 96), 1000.0)
    path, states = trajectory(opt, loss, start, 3, fixed=fixed)
    stayed = np.all(path == start, axis=(1, 2))
    assert stayed[0]
    assert np.all(states.value[stayed] == loss(start))


def test_a_division_by_zero_is_what_it_is_with_dense_points(densely):
    def loss(w):
        return jnp.sum(jnp.tanh(w / jnp.arange(24.0)) ** 2)

    opt = stp_jax.pstp(4, 0.5, LAW, combine="best")
    path, values = two_steps(opt, loss, WEIGHTS["first"])
    assert values[-1] < loss(WEIGHTS["first"])
    assert_close((path, values), densely(two_steps, opt, loss, WEIGHTS["first"]))
