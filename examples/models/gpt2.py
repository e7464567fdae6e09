"""GPT-2 in plain JAX, on the weights of a Hugging Face checkpoint under their own names."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from safetensors import safe_open
from tokenizers import Tokenizer

Weights = dict[str, jax.Array]
# For each layer, the keys and then the values of all heads, at each place of each text.
Cache = dict[str, jax.Array]


class Model(NamedTuple):
    """All of a GPT-2 but its weights."""

    layers: int
    heads: int
    encode: Callable[[str], list[int]]
    decode: Callable[[list[int]], str]

    def features(self, weights: Weights, tokens: jax.Array) -> jax.Array:
        """The last layer's output at each place. Its product with an embedding is a logit."""
        return self._read(weights, tokens, self._empty_cache(weights, *tokens.shape), 0)[0]

    def generate(self, weights: Weights, prompts: jax.Array, length: int) -> jax.Array:
        """The `length` tokens that greedy decoding adds to each prompt."""

        def step(carry: tuple[jax.Array, Cache], place: jax.Array) -> Any:
            features, cache = self._read(weights, *carry, place)
            tokens = (features @ weights["wte.weight"].T).argmax(-1).astype(prompts.dtype)
            return (tokens, cache), tokens[:, 0]

        last = prompts.shape[1] - 1
        cache = self._empty_cache(weights, len(prompts), last + length)
        _, cache = self._read(weights, prompts[:, :last], cache, 0)
        return jax.lax.scan(step, (prompts[:, last:], cache), last + jnp.arange(length))[1].T

    def _empty_cache(self, weights: Weights, texts: int, places: int) -> Cache:
        table = weights["wte.weight"]
        shape = texts, places, 2 * self.heads, table.shape[1] // self.heads
        return {f"h.{number}": jnp.zeros(shape, table.dtype) for number in range(self.layers)}

    def _read(
        self, weights: Weights, tokens: jax.Array, cache: Cache, first: Any
    ) -> tuple[jax.Array, Cache]:
        """The features of tokens that begin at place `first`, and the cache that includes them."""
        places, cache = first + jnp.arange(tokens.shape[1]), dict(cache)

        def dense(name: str, x: jax.Array) -> jax.Array:
            return x @ weights[f"{name}.weight"] + weights[f"{name}.bias"][None, None]

        def norm(name: str, x: jax.Array) -> jax.Array:
            gain, bias = (weights[f"{name}.{part}"][None, None] for part in ("weight", "bias"))
            return jax.nn.standardize(x, epsilon=1e-5) * gain + bias

        def attention(layer: str, x: jax.Array) -> jax.Array:
            heads = dense(f"{layer}.attn.c_attn", x).reshape(*tokens.shape, 3 * self.heads, -1)
            queries, new = jnp.split(heads, [self.heads], axis=2)
            cache[layer] = jax.lax.dynamic_update_slice_in_dim(cache[layer], new, first, axis=1)
            seen = jnp.arange(cache[layer].shape[1])[None] <= places[:, None]
            keys, values = jnp.split(cache[layer], 2, axis=2)
            mixed = jax.nn.dot_product_attention(queries, keys, values, mask=seen[None, None])
            return dense(f"{layer}.attn.c_proj", mixed.reshape(x.shape))

        x = weights["wte.weight"][tokens] + weights["wpe.weight"][places][None]
        for layer in (f"h.{number}" for number in range(self.layers)):
            x += attention(layer, norm(f"{layer}.ln_1", x))
            wide = jax.nn.gelu(dense(f"{layer}.mlp.c_fc", norm(f"{layer}.ln_2", x)))
            x += dense(f"{layer}.mlp.c_proj", wide)
        return norm("ln_f", x), cache


def load(name: str) -> tuple[Model, Weights]:
    """A model from a folder, or by its name on Hugging Face, which downloads it once."""

    def path(file: str) -> str:
        if Path(name).is_dir():
            return str(Path(name, file))
        from huggingface_hub import hf_hub_download

        return hf_hub_download(name, file)

    config = json.loads(Path(path("config.json")).read_text())
    tokenizer = Tokenizer.from_file(path("tokenizer.json")).compile()

    def read(key: str) -> jax.Array:
        # Opened anew each time, or the whole file would stay in memory beside the weights.
        with safe_open(checkpoint, "numpy") as file:
            return jnp.array(file.get_tensor(key)).block_until_ready()

    with safe_open(checkpoint := path("model.safetensors"), "numpy") as file:
        # Checkpoints also hold the causal masks, which are no weights.
        keys = [key for key in file.keys() if not key.endswith((".attn.bias", ".masked_bias"))]  # noqa: SIM118
    weights = {key.removeprefix("transformer."): read(key) for key in keys}
    sizes = config["n_layer"], config["n_head"]
    return Model(*sizes, lambda text: tokenizer.encode(text).ids, tokenizer.decode), weights
