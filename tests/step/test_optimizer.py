import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import directions, stepsizes
from tests.support import KEY, Recorder, bowl

OPT, X = stp_jax.stp(), np.ones(3, np.float32)
INT32_MAX = 2**31 - 1


def test_equal_settings_make_equal_optimizers():
    def make(alpha):
        return stp_jax.stp(stepsizes.gap(alpha, 0.0), directions.coordinate([0.5, 0.5]), lower=0)

    assert make(1.0) == make(1.0) == pickle.loads(pickle.dumps(make(1.0))) != make(2.0)
    assert len({make(1.0), make(1.0), make(2.0)}) == 2
    assert stp_jax.stp(1.0, directions.sphere()) != stp_jax.stp(1.0, directions.gaussian())
    with pytest.raises(AttributeError, match="immutable"):
        OPT.init = None


@pytest.mark.parametrize("overflow", [0, 2**32 - 3])
def test_counts_saturate_and_directions_go_on_changing(overflow):
    opt, fun = stp_jax.stp(1.0), Recorder(lambda x: 0.0)
    state = opt.init(X, value=0.0)
    memory = state.memory | {"overflow": jnp.array([overflow, 0], jnp.uint32)}
    near = jnp.int32(INT32_MAX - 1)
    state = state._replace(count=near, num_evals=near, memory=memory)
    step = jax.jit(lambda state: opt.update(KEY, X, state, fun)[1])
    for _ in range(8):
        state = step(state)
    step(opt.init(X, value=0.0))
    assert state.count == state.num_evals == INT32_MAX
    assert len(np.unique(fun.points, axis=0)) == 18


def test_parameters_and_state_can_be_donated():
    x = jnp.ones(3)
    value = bowl(x)
    step = jax.jit(lambda x, state: OPT.update(KEY, x, state, bowl), donate_argnums=(0, 1))
    _, state = step(*step(x, OPT.init(x, value=value)))
    assert state.value <= value


@pytest.mark.parametrize("fun", [lambda x: bowl(x)[None], lambda x: jnp.sum(x > 0.9)])
def test_one_entry_and_integers_count_as_a_value(fun):
    x, state = OPT.update(KEY, X, OPT.init(X), fun)
    assert state.value == np.asarray(fun(x), np.float32)


def update(fun=bowl, key=KEY, params=X, state=None):
    state = OPT.init(X) if state is None else state
    return jax.jit(lambda params: OPT.update(key, params, state, fun))(params)


def writes_into_numpy(x):
    np.zeros(1)[0] = x[0]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: update(lambda x: x), r"value_fn returned shape \(3,\).*mean"),
        (lambda: update(lambda x: (x[0], x[1])), "value_fn returned a tuple"),
        (lambda: update(lambda x: None), "value_fn returned None"),
        (lambda: update(lambda x: jax.lax.complex(x[0], x[0])), "value_fn returned a complex"),
        (lambda: update(lambda x: float(x[0])), "stp_jax.host"),
        (lambda: update(lambda x: np.linalg.norm(x)), "stp_jax.host"),
        (lambda: update(writes_into_numpy), "stp_jax.host"),
        (lambda: update(3.0), "value_fn must be a function"),
        (lambda: update(key=0), r"jax.random.key\(seed\)"),
        (lambda: update(key=jax.random.split(KEY)), "one PRNG key"),
        (lambda: update(key=jax.random.split(jax.random.PRNGKey(0))), "one PRNG key"),
        (lambda: update(params=np.ones(4)), "params do not match the state.*4 now, 3 then"),
        (lambda: update(params={"x": X}), "params do not match the state"),
        (lambda: update(params=X.astype(np.float16)), "params do not match the state"),
        (lambda: update(state=bowl), "state must be the State"),
        (lambda: update(state=jax.vmap(OPT.init)(np.ones((2, 3)))), "jax.vmap over update"),
        (lambda: update(state=stp_jax.stp(stepsizes.curvature()).init(X)), "another kind"),
        (lambda: OPT.init(X, value=X), "value is shape"),
        (lambda: OPT.init({}), "nothing to optimize"),
        (lambda: OPT.init(jnp.arange(3)), "nothing to optimize"),
        (lambda: OPT.init(jnp.ones(2, complex)), "complex leaf"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
