"""A 64-32-10 network on the 1,797 handwritten digits that come with scikit-learn."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

Data = tuple[jax.Array, jax.Array]

BATCH_SIZE = 128


def load() -> tuple[Data, Data, Data]:
    """Images and labels for training, validation and testing, in shares of 70, 10 and 20%.

    Pixels are scaled to a range of 1, and centred on the training images' mean.
    """
    images, labels = load_digits(return_X_y=True)
    indices = jnp.arange(len(labels)).tolist()
    rest, test = train_test_split(indices, test_size=0.2, stratify=labels, random_state=0)
    train, valid = train_test_split(rest, test_size=0.125, stratify=labels[rest], random_state=0)
    images = ((images - images[train].mean(axis=0)) / 16).astype("float32")
    return tuple(
        (jnp.asarray(images[part]), jnp.asarray(labels[part])) for part in (train, valid, test)
    )


def init(key: jax.Array, pixels: int = 64, units: int = 32) -> Any:
    first, second = jax.random.split(key)
    weights = jax.nn.initializers.lecun_normal()
    return {
        "hidden": (weights(first, (pixels, units), jnp.float32), jnp.zeros(units, jnp.float32)),
        "output": (weights(second, (units, 10), jnp.float32), jnp.zeros(10, jnp.float32)),
    }


def logits(params: Any, images: jax.Array) -> jax.Array:
    hidden = jnp.tanh(images @ params["hidden"][0] + params["hidden"][1][None])
    return hidden @ params["output"][0] + params["output"][1][None]


def loss(params: Any, data: Data) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, data[0]), data[1]).mean()


def accuracy(params: Any, data: Data) -> jax.Array:
    return jnp.mean(logits(params, data[0]).argmax(-1) == data[1])


def minibatch(key: jax.Array, data: Data) -> Data:
    chosen = jax.random.randint(key, (BATCH_SIZE,), 0, len(data[1]))
    return data[0][chosen], data[1][chosen]
