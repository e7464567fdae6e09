"""The language example, on a tiny random model in a folder. Nothing is downloaded."""

import bz2
import json

import jax
import numpy as np
import pytest
from safetensors.numpy import save_file

from examples import fine_tune, gpt2, reviews
from examples.benchmarks import language

WIDTH, HEADS = 32, 2
WORDS = ["?", "It", "was", "terrible", "great", "dull", "fun", *map(str, range(20))]
SHAPES = {
    **{"ln_1": (WIDTH,), "attn.c_attn": (WIDTH, 3 * WIDTH), "attn.c_proj": (WIDTH, WIDTH)},
    **{"ln_2": (WIDTH,), "mlp.c_fc": (WIDTH, 4 * WIDTH), "mlp.c_proj": (4 * WIDTH, WIDTH)},
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A checkpoint of one layer, and reviews whose first word gives the verdict away."""
    rng = np.random.default_rng(0)
    weights = {"wte.weight": (len(WORDS), WIDTH), "wpe.weight": (16, WIDTH), "h.0.attn.bias": (9,)}
    for name, shape in {**{f"h.0.{k}": v for k, v in SHAPES.items()}, "ln_f": (WIDTH,)}.items():
        weights |= {f"{name}.weight": shape, f"{name}.bias": shape[-1:]}
    weights = {
        f"transformer.{name}": np.float32(
            rng.normal("ln_" in name and "weight" in name, 0.1, shape)
        )
        for name, shape in weights.items()
    }
    save_file(weights, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps({"n_layer": 1, "n_head": HEADS}))
    vocabulary = {word: index for index, word in enumerate(WORDS)}
    tokenizer = {
        "version": "1.0",
        "pre_tokenizer": {"type": "WhitespaceSplit"},
        "model": {"type": "WordLevel", "vocab": vocabulary, "unk_token": "?"},
    }
    (tmp_path / "tokenizer.json").write_text(json.dumps(tokenizer))
    rows = [
        f"{v},{word} {i}" for i in range(20) for v, word in [("rotten", "dull"), ("fresh", "fun")]
    ]
    rows = ["category,text", *rows, "plot,fun", f"fresh,{'fun ' * 20}"]
    (tmp_path / "reviews").write_bytes(bz2.compress("\n".join(rows).encode()))
    monkeypatch.setattr(reviews, "corpus", lambda: tmp_path / "reviews")
    return str(tmp_path)


def test_the_model_is_gpt2_as_a_numpy_loop_has_it(folder):
    model, weights = gpt2.load(folder)
    w, tokens = jax.tree.map(np.float64, weights), model.encode("fun 3 It was")

    def norm(name, x):
        x = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-5)
        return x * w[f"{name}.weight"] + w[f"{name}.bias"]

    def dense(name, x):
        return x @ w[f"h.0.{name}.weight"] + w[f"h.0.{name}.bias"]

    x = w["wte.weight"][tokens] + w["wpe.weight"][:4]
    q, k, v = np.split(dense("attn.c_attn", norm("h.0.ln_1", x)), 3, axis=1)
    mixed = np.zeros_like(x)
    for place in range(4):
        for head in np.split(np.arange(WIDTH), HEADS):
            odds = np.exp(k[: place + 1, head] @ q[place, head] / len(head) ** 0.5)
            mixed[place, head] = odds @ v[: place + 1, head] / odds.sum()
    x += dense("attn.c_proj", mixed)
    h = dense("mlp.c_fc", norm("h.0.ln_2", x))
    x += dense("mlp.c_proj", h / 2 * (1 + np.tanh((2 / np.pi) ** 0.5 * (h + 0.044715 * h**3))))
    found = jax.jit(model.features)(weights, np.array([tokens]))[0]
    np.testing.assert_allclose(found, norm("ln_f", x), atol=1e-4)
    assert "h.0.attn.bias" not in weights


@pytest.mark.slow
def test_the_example_learns_the_verdicts(folder, capsys):
    curve = fine_tune.main(folder, 3000)
    assert curve[0] < 0.8
    assert curve[-1] == 1
    assert "30 reviews to train on. Of 10 others" in capsys.readouterr().out


def test_the_peer_takes_mezos_step():
    params, slopes, opt = np.ones(50, np.float32), np.linspace(-1, 1, 50), language.MeZO(0.1)
    moved, _ = opt.update(jax.random.key(0), params, opt.init(params), lambda x: x @ slopes)
    z = np.sign(moved - params)
    np.testing.assert_allclose(moved, params - 0.1 * (z @ slopes) * z, atol=1e-3)
