"""Maximizes a Flax model's accuracy itself, which has no gradient, and resumes from a checkpoint.

The first layer stays frozen. Run it with `python -m examples.train_accuracy`.
"""

import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import orbax.checkpoint as ocp
from flax import nnx

import stp_jax
from examples.models import digits


class Net(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.features = nnx.Linear(64, 32, rngs=rngs)
        self.head = nnx.Linear(32, 10, rngs=rngs)

    def __call__(self, images: jax.Array) -> jax.Array:
        return self.head(jnp.tanh(self.features(images)))


def train(folder: Path, steps: int) -> float:
    """Trains until the count is `steps`, from the checkpoint in `folder` if there is one."""
    train_set, _, test_set = digits.load()
    graph, params = nnx.split(Net(nnx.Rngs(0)))
    opt, key = stp_jax.adaptive(tau=8, mask={"features": False, "head": True}), jax.random.key(0)
    state = opt.init(params)

    def error_rate(params: Any, data: digits.Data) -> jax.Array:
        return jnp.mean(nnx.merge(graph, params)(data[0]).argmax(-1) != data[1])

    @jax.jit
    def step(params: Any, state: stp_jax.State) -> tuple[Any, stp_jax.State]:
        batch = digits.minibatch(jax.random.fold_in(key, state.count), train_set)
        return opt.update(key, params, state, error_rate, batch)

    with ocp.CheckpointManager(folder) as manager:
        if manager.latest_step() is not None:
            template = ocp.args.StandardRestore((params, state))
            params, state = manager.restore(manager.latest_step(), args=template)
            print(f"Resumed at step {state.count}.")
        else:
            print(f"Step 0: test accuracy {1 - error_rate(params, test_set):.1%}.")
        while state.count < steps:
            params, state = step(params, state)
        manager.save(steps, args=ocp.args.StandardSave((params, state)))
    accuracy = 1 - float(error_rate(params, test_set))
    print(f"Step {steps}: test accuracy {accuracy:.1%}. Saved.")
    return accuracy


def main(steps: int = 1000) -> float:
    with tempfile.TemporaryDirectory() as folder:
        train(Path(folder), steps // 2)
        return train(Path(folder), steps)


if __name__ == "__main__":
    main()
