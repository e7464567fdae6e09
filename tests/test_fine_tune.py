"""The language examples, on a tiny random model in a folder. Nothing is downloaded."""

import bz2
import json

import jax
import numpy as np
import pytest
from safetensors.numpy import save_file

from examples import fine_tune, generation
from examples.benchmarks import language
from examples.benchmarks.generation import PlainEs
from examples.models import gpt2, reviews
from stp_jax import adaptive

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


def test_the_cache_gives_the_tokens_of_a_loop_that_has_none(folder):
    model, weights = gpt2.load(folder)
    weights["wpe.weight"] *= 10  # Or it would repeat its last token.
    prompts = np.arange(12, dtype=np.int32).reshape(4, 3)
    tokens, features = np.pad(prompts, ((0, 0), (0, 6))), jax.jit(model.features)
    for place in range(3, 9):
        logits = np.asarray(features(weights, tokens))[:, place - 1] @ weights["wte.weight"].T
        tokens[:, place] = logits.argmax(-1)
    assert len(np.unique(tokens[:, 3:])) > 3
    found = jax.jit(model.generate, static_argnums=2)(weights, prompts, 6)
    np.testing.assert_array_equal(found, tokens[:, 3:])


def test_repeating_a_kind_word_lowers_the_reward():
    kind = generation.sentiment("It was great")
    assert kind > 0.5 > 0 > generation.sentiment("It was terrible")
    assert generation.sentiment("It was great, great, great!") == pytest.approx(kind * 3 / 5)


@pytest.mark.parametrize("opt", [adaptive(width=17), adaptive(tau=8)])
def test_a_reward_in_python_gets_all_texts_at_once_and_keeps_the_rank_low(opt, folder, monkeypatch):
    (model, weights), shapes, callback = gpt2.load(folder), [], jax.pure_callback

    def spy(score, *args, **options):
        return callback(lambda ids: shapes.append(ids.shape) or score(ids), *args, **options)

    def cost(weights):
        return -generation.reward(model, weights, np.ones((3, 4), np.int32))

    monkeypatch.setattr(jax, "pure_callback", spy)
    verdicts = opt.explain(weights, opt.init(weights), cost)
    assert {verdicts[f"['{name}']"] for name, w in weights.items() if w.ndim > 1} == {"low-rank"}
    step = jax.jit(lambda weights: opt.update(jax.random.key(0), weights, opt.init(weights), cost))
    jax.block_until_ready(step(weights))
    assert max(np.prod(shape[:-2]) for shape in shapes) >= 16


@pytest.mark.slow
def test_the_example_learns_to_write_kindly(folder, capsys, monkeypatch):
    monkeypatch.setattr(generation, "PROMPT_LENGTH", 2)
    before, after = generation.main(folder, 3000)
    assert after > before + 0.1
    assert "After, the reward on 20 prompts that are held out" in capsys.readouterr().out


def test_the_peer_on_rewards_descends_with_matrices_of_rank_one():
    params, opt = (
        {"w": np.zeros((6, 4), np.float32), "b": np.zeros(4, np.float32)},
        PlainEs(0.1, 0.1),
    )
    rows = np.eye(6, dtype=np.float32)

    def loss(p):
        return ((jax.numpy.array(rows) @ p["w"] - 1) ** 2).sum() + ((p["b"] + 1) ** 2).sum()

    def step(pair, _):
        return opt.update(jax.random.key(0), *pair, loss), None

    (found, state), _ = jax.lax.scan(step, (params, opt.init(params)), length=300)
    assert state.num_evals == 300 * 16
    np.testing.assert_allclose(found["w"], 1, atol=0.1)
    np.testing.assert_allclose(found["b"], -1, atol=0.1)
