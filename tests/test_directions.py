import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import directions
from tests.support import KEY, bowl, orthonormal, rising, trajectory

N, DRAWS = 6, 40_000
G = np.array([3.0, -1.0, 0.5, 2.0, -0.25, 1.0])
Q, P = orthonormal(N), rising(N)
SIGNS = np.array(np.meshgrid(*[[-1, 1]] * N)).reshape(N, -1).T
L2 = np.linalg.norm(G)

# Each law, its second moment E[ssᵀ], and its mean gain E|⟨g, s⟩| by the corrected lemma.
BLIND = {
    "sphere": (
        directions.sphere(),
        np.eye(N) / N,
        L2 * math.gamma(N / 2) / math.sqrt(math.pi) / math.gamma((N + 1) / 2),
    ),
    "gaussian": (directions.gaussian(), np.eye(N) / N, L2 * math.sqrt(2 / (math.pi * N))),
    "rademacher": (directions.rademacher(), np.eye(N) / N, np.abs(SIGNS @ G).mean() / N**0.5),
    "coordinate": (directions.coordinate(), np.eye(N) / N, np.abs(G).mean()),
    "weighted": (directions.coordinate(P), np.diag(P), P @ np.abs(G)),
    "basis": (directions.basis(Q, P), Q @ np.diag(P) @ Q.T, P @ np.abs(G @ Q)),
}
GAINS = {name: (law, gain) for name, (law, _, gain) in BLIND.items()} | {
    "ngd": (directions.normalized_gradient(), L2),
    "signgd": (directions.sign_gradient(), np.abs(G).sum()),
    "nrcd": (directions.gradient_coordinate(), np.abs(G).mean()),
    "nsgd": (directions.stochastic_gradient(), L2),
}
TREE = {"a": jnp.zeros((2, 2)), "b": (jnp.zeros(()), jnp.zeros(1))}


def flat(tree):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


@pytest.mark.parametrize("name", BLIND)
def test_moments_over_a_tree(name):
    law, second, _ = BLIND[name]
    s = np.asarray(jax.vmap(lambda k: flat(law.sample(KEY, TREE, count=k)))(jnp.arange(DRAWS)))
    np.testing.assert_allclose(s.mean(0), 0, atol=5 * (0.3 / DRAWS) ** 0.5)
    np.testing.assert_allclose(s.T @ s / DRAWS, second, atol=5 * 0.5 / DRAWS**0.5)
    if name != "gaussian":
        np.testing.assert_allclose(np.linalg.norm(s, axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize("name", GAINS)
def test_mean_gain_on_a_linear_objective_matches_the_lemma(name):
    law, expected = GAINS[name]
    opt = stp_jax.stp(1.0, law)

    def gain(key):
        return -opt.update(key, TREE, opt.init(TREE, value=0), lambda p: flat(p) @ G)[1].value

    gains = np.asarray(jax.jit(jax.vmap(gain))(jax.random.split(KEY, DRAWS)), np.float64)
    assert abs(gains.mean() - expected) < 5 * gains.std() / DRAWS**0.5 + 1e-5


@pytest.mark.parametrize("name", ["gaussian", "rademacher", "coordinate", "sphere"])
@pytest.mark.parametrize("sizes", [(50, 30), (2,) * 40])
def test_a_law_sees_one_vector_however_the_tree_is_cut(name, sizes):
    law = BLIND[name][0]
    cut = law.sample(KEY, [jnp.zeros((size // 2, 2)) for size in sizes])
    np.testing.assert_allclose(flat(cut), law.sample(KEY, jnp.zeros(80)), rtol=1e-6)


def test_sample_keeps_shapes_and_dtypes_and_moves_no_integer():
    params = {"w": jnp.ones((2, 3), jnp.bfloat16), "step": jnp.int32(4)}
    s = directions.sphere().sample(KEY, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(s, params)
    assert s["step"] == 0


def test_an_entry_of_probability_zero_never_moves():
    law = directions.coordinate([0.5, 0.0, 0.5])
    s = jax.vmap(lambda k: law.sample(KEY, jnp.zeros(3), count=k))(jnp.arange(DRAWS))
    assert not s[:, 1].any()


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e37])
def test_normalized_gradient_survives_extreme_scales(scale):
    s = directions.normalized_gradient().sample(
        KEY, jnp.zeros(N), value_fn=lambda x: x @ (scale * G)
    )
    np.testing.assert_allclose(s, G / L2, rtol=1e-5)


def test_grad_fn_gets_the_arguments_and_costs_no_evaluation():
    opt = stp_jax.stp(1.0, directions.sign_gradient(lambda x, g: g))
    x = jnp.zeros(N)
    x, state = opt.update(KEY, x, opt.init(x, value=0), lambda x, g: x @ g, jnp.asarray(G))
    np.testing.assert_array_equal(x, -np.sign(G))
    assert state.num_evals == 2


def test_stochastic_gradient_gives_each_step_a_fresh_key():
    law = directions.stochastic_gradient(lambda x, key: G / L2 + jax.random.normal(key, (N,)))
    s = jax.vmap(lambda k: law.sample(KEY, jnp.zeros(N), count=k))(jnp.arange(DRAWS))
    np.testing.assert_allclose(s.mean(0), G / L2, atol=5 / DRAWS**0.5)


def test_a_law_of_ones_own_gets_the_count_and_the_objective():
    class Cyclic:
        def sample(self, key, params, *, count=0, value_fn=None):
            return jax.nn.one_hot(count % 2, 2) * jnp.sign(value_fn(params))

    xs, states = trajectory(stp_jax.stp(0.25, Cyclic()), bowl, jnp.zeros(2), 3)
    np.testing.assert_array_equal(xs, [[0.25, 0], [0.25, 0.25], [0.5, 0.25]])
    assert states.num_evals[-1] == 9


def step_with(law):
    return trajectory(stp_jax.stp(1.0, law), bowl, jnp.zeros(3), 1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: directions.coordinate([1.5, -0.5]), "probs must not be negative"),
        (lambda: directions.coordinate([0.5, 0.6]), "probs must sum to 1"),
        (lambda: directions.coordinate(np.eye(2) / 2), "probs must be a flat vector"),
        (lambda: step_with(directions.coordinate([0.5, 0.5])), "probs has length 2"),
        (lambda: directions.basis(np.eye(3), [0.5, 0.5]), "probs has length 2"),
        (lambda: directions.basis(np.ones((2, 2))), "matrix must have orthonormal"),
        (lambda: directions.basis(np.eye(3)[:2]), "matrix must be square"),
        (lambda: step_with(directions.basis(np.eye(2))), "matrix has shape"),
        (lambda: step_with(directions.sphere), "Call a factory"),
        (lambda: step_with("sphere"), "directions must be a law"),
        (lambda: step_with(lambda key, params, **_: jnp.ones(2)), "shaped like params"),
        (lambda: directions.sign_gradient().sample(KEY, jnp.zeros(2)), "value_fn=f"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
