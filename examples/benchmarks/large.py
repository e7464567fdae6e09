"""`adaptive` with many parameters: `python -m examples.benchmarks.large`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import stp_jax
from examples.benchmarks.tasks import table
from examples.models import digits
from stp_jax import stepsizes

KEYS = jax.random.split(jax.random.key(11), 5)


def smooth(x: jax.Array) -> jax.Array:
    """Neither separable nor quadratic."""
    return jnp.sum(jnp.linspace(1, 10, len(x)) * jnp.log(jnp.cosh(x)) + jnp.diff(x, append=0) ** 2)


def steps_needed(opt: stp_jax.Optimizer) -> float:
    """Steps to a thousandth of the first value, at n = 1000."""
    x0 = jax.random.normal(KEYS[0], (1000,))
    options = {"optimizer": opt, "target": smooth(x0) / 1000, "max_steps": 30_000}
    result = stp_jax.minimize(smooth, x0, key=KEYS[1], **options)
    return int(result.num_steps) if result.status == stp_jax.Status.TARGET_REACHED else np.inf


def digits_accuracies() -> np.ndarray:
    """Test accuracy after 30,000 evaluations. With nothing to tune, all other images train."""
    *parts, test = digits.load()
    train, opt = jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts), stp_jax.adaptive()

    @jax.jit
    def accuracy(key: jax.Array) -> jax.Array:
        def step(pair: Any) -> Any:
            batch = digits.minibatch(jax.random.fold_in(key, pair[1].count), train)
            return opt.update(key, *pair, digits.loss, batch)

        params = digits.init(key)
        start = params, opt.init(params)
        params, _ = jax.lax.while_loop(lambda pair: pair[1].num_evals < 30_000, step, start)
        return digits.accuracy(params, test)

    return np.array([accuracy(key) for key in jax.random.split(KEYS[2], 20)])


def main() -> None:
    rules = [stepsizes.success_rule(), stepsizes.curvature()]
    for alpha in np.geomspace(0.01, 30, 12):
        rules += [alpha, stepsizes.inverse_sqrt(alpha), stepsizes.sqrt_gap(alpha / 30, 0.0)]
    rows = [["stp, the best of 38 stepsizes", min(steps_needed(stp_jax.stp(r)) for r in rules)]]
    for combine in ("mean", "best", "weighted"):
        opt = stp_jax.pstp(32, stepsizes.curvature(), combine=combine)
        rows.append([f"pstp(32, curvature()), {combine}", steps_needed(opt)])
    rows += [[f"adaptive(tau={tau})", steps_needed(stp_jax.adaptive(tau=tau))] for tau in (1, 32)]
    print(table(["Optimizer", "Steps"], rows))
    accuracies = digits_accuracies()
    print(f"Digits: mean {accuracies.mean():.1%}, {accuracies.min():.1%} to {accuracies.max():.1%}")


if __name__ == "__main__":
    main()
