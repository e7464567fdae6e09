"""Networks whose loss has no useful gradient, because something in them is rounded."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

Layer = Callable[[jax.Array], jax.Array]
# A spiking network looks at an image for this many ticks, and keeps this share of each potential.
TICKS, LEAK = 6, 0.8


def init(key: jax.Array, widths: Sequence[int]) -> Any:
    shapes = list(itertools.pairwise(widths))
    return [
        (jax.nn.initializers.lecun_normal()(key, shape), jnp.zeros(shape[1]))
        for key, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    ]


def with_activation(activation: Layer) -> Callable[[list[Layer], jax.Array], jax.Array]:
    def forward(layers: list[Layer], x: jax.Array) -> jax.Array:
        for layer in layers[:-1]:
            x = activation(layer(x))
        return layers[-1](x)

    return forward


def spiking(layers: list[Layer], x: jax.Array) -> jax.Array:
    """Leaky integrate-and-fire neurons. The image is a steady current, and rates are read out."""
    spikes = fired([layers[0](x)] * TICKS)
    for layer in layers[1:-1]:
        spikes = fired(layer(jnp.stack(spikes)))
    return layers[-1](sum(spikes) / TICKS)


def fired(currents: Iterable[jax.Array]) -> list[jax.Array]:
    """The spikes of a layer at each tick. A spike empties its neuron."""
    potential, spikes = 0.0, []
    for current in currents:
        potential = LEAK * potential + current
        spikes.append(jnp.where(potential > 1, 1.0, 0.0))
        potential *= 1 - spikes[-1]
    return spikes


def two_bits(x: jax.Array) -> jax.Array:
    return jnp.round(3 * jnp.clip(x, 0, 1)) / 3


def ternary(weights: jax.Array) -> jax.Array:
    """Each weight as the nearest of three numbers."""
    step = 2 * len(weights) ** -0.5
    return step * jnp.clip(jnp.round(weights / step), -1, 1)


def one_bit(weights: jax.Array) -> jax.Array:
    return jnp.sign(weights) * len(weights) ** -0.5


def rounded_product(bits: int) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """A product whose inputs keep so many bits: by default 10 on a GPU, and 7 on a TPU."""
    if bits >= jnp.finfo(jnp.float32).nmant:
        return jnp.matmul
    return lambda a, b: jax.lax.reduce_precision(a, 8, bits) @ jax.lax.reduce_precision(b, 8, bits)


def cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def error_rate(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return jnp.mean(logits.argmax(-1) != labels)


class Network(NamedTuple):
    """How layers lead to logits, how those are judged, and how the weights are rounded first."""

    forward: Callable[[list[Layer], jax.Array], jax.Array] = with_activation(jax.nn.relu)
    judge: Callable[[jax.Array, jax.Array], jax.Array] = cross_entropy
    quantize: Layer | None = None

    def layer(self, weights: jax.Array, bias: jax.Array) -> Layer:
        weights = weights if self.quantize is None else self.quantize(weights)
        return lambda x: x @ weights + jnp.expand_dims(bias, range(x.ndim - 1))

    def logits(self, params: Any, images: jax.Array) -> jax.Array:
        return self.forward([self.layer(*pair) for pair in params], images)

    def loss(self, params: Any, data: Any) -> jax.Array:
        return self.judge(self.logits(params, data[0]), data[1])

    def accuracy(self, params: Any, data: Any) -> jax.Array:
        return 1 - error_rate(self.logits(params, data[0]), data[1])


NETWORKS = {
    "Sign activations": Network(with_activation(jnp.sign)),
    "Two-bit activations": Network(with_activation(two_bits)),
    "Ternary weights": Network(quantize=ternary),
    "Spiking": Network(spiking),
    "Error rate as the loss": Network(judge=error_rate),
}
