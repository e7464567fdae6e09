"""Hundreds of coupled parameters, beside L-BFGS-B: `python -m examples.benchmarks.coupled`."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import stp_jax
from examples.benchmarks.tasks import run_saved, table

SIZES = (300, 1000, 2000)
BUDGETS = (5, 20, 50, 200)  # In evaluations a parameter.
MAX_DIGITS, SEED = 12, 11

Objective = Callable[[jax.Array], jax.Array]


def ellipsoid(n: int) -> Objective:
    """With a condition of 10⁴, under two Hartley transforms with random signs."""
    rng = np.random.default_rng(SEED)
    minimum, signs = rng.normal(size=n), rng.choice([-1.0, 1.0], (2, n))

    def fun(x: jax.Array) -> jax.Array:
        z = x - minimum
        for row in signs:
            spectrum = jnp.fft.fft(row * z, norm="ortho")
            z = spectrum.real - spectrum.imag
        return np.logspace(0, 4, n) @ z**2

    return fun


def control(n: int) -> Objective:
    """The torques that lift a damped pendulum to an angle of 1 and hold it there, over 10 s."""

    def step(state: Any, torque: jax.Array) -> Any:
        speed = state[1] + 10 / n * (torque - jnp.sin(state[0]) - state[1] / 10)
        angle = state[0] + 10 / n * speed
        return (angle, speed), (angle - 1) ** 2 + speed**2 / 10 + torque**2 / 100

    return lambda torques: jax.lax.scan(step, (0.0, 0.0), torques)[1].mean()


def inverse(n: int) -> Objective:
    """The logarithm of a source, from its blurred and noisy image, with a penalty on roughness."""
    t, rng = np.arange(n) / n, np.random.default_rng(SEED)
    transfer = np.exp(-2 * (np.pi * 0.02 * np.arange(n // 2 + 1)) ** 2)

    def image(x: Any) -> jax.Array:
        return jnp.fft.irfft(transfer * jnp.fft.rfft(jnp.exp(x)), n)

    seen = image(np.sin(4 * np.pi * t) / 2 + (abs(t - 0.45) < 0.15)) + rng.normal(size=n) / 100
    return lambda x: jnp.mean((image(x) - seen) ** 2) + 1e-3 * jnp.mean(jnp.diff(x) ** 2)


PROBLEMS = {"ellipsoid": ellipsoid, "control": control, "inverse": inverse}


def l_bfgs_b(fun: Objective, slopes: Objective, n: int, calls: int) -> np.ndarray:
    """The best value after each call of the objective and its gradient, with no tolerances."""
    values = []

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        values.append(float(fun(x)))
        return values[-1], np.array(slopes(x))

    options = {"ftol": 0, "gtol": 0, "maxfun": calls, "maxiter": calls}
    scipy.optimize.minimize(both, np.zeros(n), jac=True, method="L-BFGS-B", options=options)
    return np.minimum.accumulate(values)


def on_central_differences(fun: Objective, n: int) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's own `jac="3-point"` has these lengths, but makes its calls one at a time."""

    @jax.jit
    def slopes(x: jax.Array) -> jax.Array:
        steps = jnp.diag(np.finfo(float).eps ** (1 / 3) * jnp.maximum(jnp.abs(x), 1))
        return (jax.vmap(fun)(x + steps) - jax.vmap(fun)(x - steps)) / (2 * steps.diagonal())

    values = l_bfgs_b(fun, slopes, n, BUDGETS[-1] // 2)
    return 1 + (2 * n + 1) * np.arange(len(values)), values


def adaptive(fun: Objective, n: int) -> tuple[np.ndarray, np.ndarray]:
    options: Any = {"key": jax.random.key(SEED), "max_evals": BUDGETS[-1] * n, "history": True}
    history = stp_jax.minimize(fun, np.zeros(n), **options).history
    return np.array(history.num_evals), np.array(history.value)


def pursuit_alone(fun: Objective, n: int) -> tuple[np.ndarray, np.ndarray]:
    with mock.patch("stp_jax._methods.adaptive.plan._MAX_SWEPT", 0):
        return adaptive(fun, n)


SOLVERS = {"adaptive": adaptive, "no sweeps": pursuit_alone, "L-BFGS-B": on_central_differences}


def digits(solver: str, name: str, n: int) -> list[float]:
    """By how many digits the gap to the minimum has fallen within each budget."""
    jax.clear_caches()  # Two of the solvers would share a program.
    with jax.enable_x64(True):
        fun = jax.jit(PROBLEMS[name](n))
        first, *_, least = l_bfgs_b(fun, jax.jit(jax.grad(fun)), n, 20_000)
        evals, values = SOLVERS[solver](fun, n)
    gaps = np.array([values[evals <= budget * n][-1] - least for budget in BUDGETS])
    return list(-np.log10(np.maximum(gaps / (first - least), 10.0**-MAX_DIGITS)))


def main(folder: Path = Path("results/coupled")) -> None:
    saved = run_saved(digits, itertools.product(SOLVERS, PROBLEMS, SIZES), folder)
    rows = [
        [name, n, *(" / ".join(f"{d:.1f}" for d in saved[solver, name, n]) for solver in SOLVERS)]
        for name, n in itertools.product(PROBLEMS, SIZES)
    ]
    print(table([f"Digits after {' / '.join(f'{b}n' for b in BUDGETS)}", "n", *SOLVERS], rows))


if __name__ == "__main__":
    main()
