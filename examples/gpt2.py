"""GPT-2 in plain JAX, on the weights of a Hugging Face checkpoint under their own names."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
from safetensors import safe_open
from tokenizers import Tokenizer

Weights = dict[str, jax.Array]


class Model(NamedTuple):
    """All of a GPT-2 but its weights."""

    layers: int
    heads: int
    encode: Callable[[str], list[int]]

    def features(self, weights: Weights, tokens: jax.Array) -> jax.Array:
        """The last layer's output at each place. Its product with an embedding is a logit."""

        def dense(name: str, x: jax.Array) -> jax.Array:
            return x @ weights[f"{name}.weight"] + weights[f"{name}.bias"][None, None]

        def norm(name: str, x: jax.Array) -> jax.Array:
            gain, bias = (weights[f"{name}.{part}"][None, None] for part in ("weight", "bias"))
            return jax.nn.standardize(x, epsilon=1e-5) * gain + bias

        def attention(name: str, x: jax.Array) -> jax.Array:
            heads = dense(f"{name}.c_attn", x).reshape(*tokens.shape, 3 * self.heads, -1)
            mixed = jax.nn.dot_product_attention(*jnp.split(heads, 3, axis=2), is_causal=True)
            return dense(f"{name}.c_proj", mixed.reshape(x.shape))

        x = weights["wte.weight"][tokens] + weights["wpe.weight"][None, : tokens.shape[1]]
        for layer in (f"h.{number}" for number in range(self.layers)):
            x += attention(f"{layer}.attn", norm(f"{layer}.ln_1", x))
            wide = jax.nn.gelu(dense(f"{layer}.mlp.c_fc", norm(f"{layer}.ln_2", x)))
            x += dense(f"{layer}.mlp.c_proj", wide)
        return norm("ln_f", x)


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
    model = Model(config["n_layer"], config["n_head"], lambda text: tokenizer.encode(text).ids)
    return model, weights
