"""Twelve models to tune, on the data sets that come with scikit-learn.

Each objective trains with a fixed seed, and returns a loss or an error rate on held-out rows. The
constants of `tune` were chosen on `DEVELOPMENT` alone.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import (
    datasets,
    decomposition,
    ensemble,
    linear_model,
    metrics,
    neighbors,
    pipeline,
    preprocessing,
    svm,
)

from stp_jax.knobs import choice, integer, log_uniform, uniform

WIDEST = 48
BENDS = (jax.nn.relu, jnp.tanh, jax.nn.sigmoid, jnp.sin)


class Task(NamedTuple):
    """An objective of a dict of settings, and whether JAX can trace it."""

    fun: Callable[[dict[str, Any]], Any]
    space: dict[str, Any]
    traced: bool


@functools.cache
def data(name: str, rows: int) -> tuple[np.ndarray, ...]:
    """Standardized inputs and targets: `rows` to train on, and up to 600 that are held out."""
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    x = (x - x.mean(0)) / (x.std() if name == "digits" else x.std(0))
    y = (y - y.mean()) / y.std() if name == "diabetes" else y
    order = np.random.default_rng(0).permutation(len(y))
    train, held = order[:rows], order[rows : rows + 600]
    return np.float32(x[train]), y[train], np.float32(x[held]), y[held]


def network(s: dict[str, Any], opt: Any, loss: Any, rows: Any, outputs: int) -> jax.Array:
    """Trains one hidden layer, and returns its outputs on the held-out rows."""
    s = {"width": WIDEST, "bend": 1, "scale": 1.0, "dropout": 0.0, "noise": 0.0, "steps": 100} | s
    x, y, held = map(jnp.asarray, rows[:3])
    rng, used = np.random.default_rng(1), jnp.arange(WIDEST) < s["width"]
    params = [
        (s["scale"] * jnp.asarray(rng.normal(size=(m, n)) / m**0.5, float), jnp.zeros((1, n)))
        for m, n in [(x.shape[1], WIDEST), (WIDEST, outputs)]
    ]
    batches = jnp.asarray(rng.integers(len(x), size=(200, 32)))
    noise = jnp.asarray(rng.normal(size=(200, 32, x.shape[1])), float)
    dice = jnp.asarray(rng.random((200, 32, WIDEST)), float)

    def forward(params: Any, x: jax.Array, kept: Any = 1.0) -> jax.Array:
        hidden = jax.lax.switch(s["bend"], BENDS, x @ params[0][0] + params[0][1])
        return jnp.where(used[None], hidden * kept, 0.0) @ params[1][0] + params[1][1]

    def step(i: jax.Array, carry: Any) -> Any:
        kept = jnp.where(dice[i] >= s["dropout"], 1 / (1 - s["dropout"]), 0.0)
        inputs, targets = x[batches[i]] + s["noise"] * noise[i], y[batches[i]]
        gradient = jax.grad(lambda p: loss(forward(p, inputs, kept), targets).mean())(carry[0])
        updates, state = opt.update(gradient, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return forward(jax.lax.fori_loop(0, s["steps"], step, (params, opt.init(params)))[0], held)


def classify(s: dict[str, Any], opt: Any, rows: Any, *, error: bool) -> jax.Array:
    def loss(logits: jax.Array, y: jax.Array) -> jax.Array:
        labels = optax.smooth_labels(jax.nn.one_hot(y, logits.shape[1]), s.get("smoothing", 0.0))
        return optax.softmax_cross_entropy(logits, labels)

    logits, y = network(s, opt, loss, rows, rows[1].max() + 1), jnp.asarray(rows[3])
    if error:
        return jnp.mean(logits.argmax(1) != y)
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


def sgd(s: dict[str, Any]) -> Any:
    return optax.chain(optax.add_decayed_weights(s["decay"]), optax.sgd(s["rate"], s["momentum"]))


def adamw(s: dict[str, Any]) -> Any:
    def rate(count: jax.Array) -> jax.Array:
        return s["rate"] * jnp.minimum(1.0, (count + 1) / s.get("warmup", 1))

    b1, b2 = 1 - s.get("1-b1", 0.1), 1 - s.get("1-b2", 0.001)
    return optax.adamw(rate, b1, b2, s.get("eps", 1e-8), weight_decay=s["decay"])


def autoencoder(s: dict[str, Any]) -> jax.Array:
    x, _, held, _ = data("digits", 300)
    return jnp.mean((network(s, adamw(s), optax.l2_loss, (x, x, held), 64) - held) ** 2)


def regression(s: dict[str, Any]) -> jax.Array:
    x, y, held, truth = data("diabetes", 220)
    opt = optax.chain(
        optax.clip_by_global_norm(s["clip"]),
        optax.add_decayed_weights(s["decay"]),
        optax.rmsprop(s["rate"], momentum=s["momentum"]),
    )
    loss = functools.partial(optax.huber_loss, delta=s["delta"])
    return jnp.mean((network(s, opt, loss, (x, y[:, None], held), 1)[:, 0] - truth) ** 2)


def lion(s: dict[str, Any]) -> jax.Array:
    opt = optax.lion(s["rate"], weight_decay=s["decay"])
    return classify(s, opt, data("breast_cancer", 150), error=False)


def fitted(make: Callable[..., Any], name: str, rows: int, score: str) -> Callable[..., float]:
    """The objective of a scikit-learn model. A fit that overflows is a failed trial."""

    def objective(settings: dict[str, Any]) -> float:
        x, y, held, truth = data(name, rows)
        with warnings.catch_warnings(action="ignore"):
            try:
                model = make(**settings).fit(x, y)
            except ValueError as error:
                if "overflow" in str(error) or "not finite" in str(error):
                    return np.nan
                raise
            if score == "log loss":
                return metrics.log_loss(truth, model.predict_proba(held))
            found = model.predict(held)
        return float(np.mean(found != truth if score == "error" else (found - truth) ** 2))

    return objective


def nearest(scaler: str, components: int, whiten: bool, **settings: Any) -> Any:
    return pipeline.make_pipeline(
        getattr(preprocessing, scaler)(),
        decomposition.PCA(components, whiten=whiten, svd_solver="covariance_eigh"),
        neighbors.KNeighborsClassifier(algorithm="brute", **settings),
    )


SGD = {
    "rate": log_uniform(1e-4, 10),
    "momentum": uniform(0, 0.99),
    "decay": log_uniform(1e-6, 1),
    "scale": log_uniform(0.01, 10),
}
ADAMW = {
    "rate": log_uniform(1e-5, 1),
    "1-b1": log_uniform(0.005, 0.7),
    "1-b2": log_uniform(1e-4, 0.5),
    "eps": log_uniform(1e-10, 0.1),
    "decay": log_uniform(1e-4, 10),
    "warmup": integer(1, 100, log=True),
}
LAYER = {"width": integer(2, WIDEST, log=True), "bend": choice(*range(len(BENDS)))}
KERNEL = {"C": log_uniform(1e-3, 1e3), "gamma": log_uniform(1e-5, 10)}

DEVELOPMENT = {
    "SGD, digits, loss": Task(
        lambda s: classify(s, sgd(s), data("digits", 600), error=False),
        SGD | {"smoothing": uniform(0, 0.3), "noise": uniform(0, 1.5)},
        traced=True,
    ),
    "SGD, cancer, error": Task(
        lambda s: classify(s, sgd(s), data("breast_cancer", 100), error=True),
        SGD | LAYER | {"steps": integer(5, 200, log=True)},
        traced=True,
    ),
    "AdamW, autoencoder, loss": Task(
        autoencoder,
        ADAMW | LAYER | {"scale": SGD["scale"], "dropout": uniform(0, 0.7)},
        traced=True,
    ),
    "SVC, digits, error": Task(
        fitted(functools.partial(svm.SVC, max_iter=2000), "digits", 200, "error"),
        KERNEL | {
            "kernel": choice("rbf", "poly", "sigmoid"),
            "degree": integer(1, 5),
            "coef0": uniform(-1, 1),
        },
        traced=False,
    ),
    "Boosting, diabetes, loss": Task(
        fitted(
            functools.partial(ensemble.GradientBoostingRegressor, random_state=0),
            "diabetes", 220, "squared",
        ),
        {
            "learning_rate": log_uniform(1e-3, 2),
            "n_estimators": integer(2, 40, log=True),
            "max_depth": integer(1, 8),
            "min_samples_leaf": integer(1, 60, log=True),
            "subsample": uniform(0.1, 1),
            "max_features": uniform(0.1, 1),
        },
        traced=False,
    ),
    "Linear, digits, error": Task(
        fitted(
            functools.partial(linear_model.SGDClassifier, max_iter=5, tol=None, random_state=0),
            "digits", 200, "error",
        ),
        {
            "loss": choice("hinge", "log_loss", "modified_huber", "squared_hinge", "perceptron"),
            "penalty": choice("l2", "l1", "elasticnet"),
            "learning_rate": choice("constant", "optimal", "invscaling"),
            "alpha": log_uniform(1e-7, 10),
            "eta0": log_uniform(1e-5, 10),
            "average": choice(False, True),
        },
        traced=False,
    ),
}  # fmt: skip
HELD_OUT = {
    "AdamW, digits, error": Task(
        lambda s: classify(s, adamw(s), data("digits", 600), error=True),
        ADAMW | LAYER | {"dropout": uniform(0, 0.7)},
        traced=True,
    ),
    "RMSProp, diabetes, loss": Task(
        regression,
        SGD | LAYER | {
            "clip": log_uniform(0.01, 100),
            "delta": log_uniform(0.03, 10),
            "noise": uniform(0, 1.5),
            "steps": integer(5, 200, log=True),
        },
        traced=True,
    ),
    "Lion, cancer, loss": Task(
        lion,
        {"rate": log_uniform(1e-5, 1), "decay": log_uniform(1e-3, 30), "noise": uniform(0, 2)},
        traced=True,
    ),
    "SVR, diabetes, loss": Task(
        fitted(functools.partial(svm.SVR, max_iter=5000), "diabetes", 220, "squared"),
        KERNEL | {"epsilon": log_uniform(1e-3, 2), "kernel": choice("rbf", "poly", "sigmoid")},
        traced=False,
    ),
    "Forest, digits, loss": Task(
        fitted(
            functools.partial(ensemble.RandomForestClassifier, 8, random_state=0),
            "digits", 300, "log loss",
        ),
        {
            "criterion": choice("gini", "entropy"),
            "max_depth": integer(1, 16),
            "min_samples_leaf": integer(1, 50, log=True),
            "max_features": log_uniform(0.02, 1),
            "ccp_alpha": log_uniform(1e-5, 0.3),
            "bootstrap": choice(False, True),
        },
        traced=False,
    ),
    "Neighbours, digits, error": Task(
        fitted(nearest, "digits", 300, "error"),
        {
            "scaler": choice("StandardScaler", "MinMaxScaler", "RobustScaler", "Normalizer"),
            "components": integer(2, 50, log=True),
            "whiten": choice(False, True),
            "n_neighbors": integer(1, 50, log=True),
            "weights": choice("uniform", "distance"),
            "metric": choice("euclidean", "manhattan", "cosine", "chebyshev"),
        },
        traced=False,
    ),
}  # fmt: skip
TASKS = DEVELOPMENT | HELD_OUT
