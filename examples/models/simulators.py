"""Problems for the benchmarks that count calls: calibrations of simulators, and test functions.

Each is a sum of squares with a least value of 0, so it can be given as one number or as `Terms`.
A run starts at 0, and the minimum lies about 1 away in each entry.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stp_jax import Terms

Residuals = Callable[[jax.Array], jax.Array]


class Problem(NamedTuple):
    """It is solved once the value has fallen to this `share` of that at the start."""

    residuals: Residuals
    n: int
    share: float

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(x) ** 2)

    def terms(self, x: jax.Array) -> Terms:
        return Terms(residuals=self.residuals(x))

    def target(self) -> float:
        return self.share * float(jax.jit(self.value)(jnp.zeros(self.n)))


def _normal(seed: int, *shape: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=shape)


def _rotated(n: int) -> Residuals:
    """The way from a random minimum, in a random orthonormal basis."""
    basis, minimum = np.linalg.qr(_normal(0, n, n))[0], _normal(1, n)
    return lambda x: jnp.matmul(basis, x - minimum, precision="highest")


def _rollout(advance: Callable[[Any], Any], start: Any, steps: int) -> Any:
    """The state after each of the steps."""
    return jax.lax.scan(lambda state, _: (advance(state),) * 2, start, length=steps)[1]


def _runge_kutta(rates: Residuals, dt: float) -> Residuals:
    def advance(y: jax.Array) -> jax.Array:
        first = rates(y)
        second = rates(y + dt / 2 * first)
        third = rates(y + dt / 2 * second)
        return y + dt / 6 * (first + 2 * second + 2 * third + rates(y + dt * third))

    return advance


def _calibration(simulate: Residuals, n: int, share: float) -> Problem:
    """The fit of a simulator to its own output at random parameters."""
    observed = np.asarray(jax.jit(simulate)(jnp.asarray(_normal(2, n))))
    return Problem(lambda x: (simulate(x) - observed).ravel(), n, share)


def ellipsoid(n: int) -> Problem:
    """Rotated, with a condition of 10⁶."""
    rotated, weights = _rotated(n), np.logspace(0, 3, n)
    return Problem(lambda x: weights * rotated(x), n, 1e-12)


def rippled(n: int) -> Problem:
    """The `ellipsoid`, with ripples on every scale that mislead a short probe."""
    smooth = ellipsoid(n)

    def residuals(x: jax.Array) -> jax.Array:
        own = smooth.residuals(x)
        return own * jnp.exp(0.05 * jnp.sin(10 * jnp.log(jnp.abs(own) + 1e-30)))

    return smooth._replace(residuals=residuals)


def rosenbrock(n: int) -> Problem:
    return Problem(lambda x: jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]), n, 1e-9)


def ring(n: int) -> Problem:
    """The masses, springs and dampers of a ring that is tied to the ground."""

    def simulate(x: jax.Array) -> jax.Array:
        mass, spring, damper = jnp.exp(0.3 * x.reshape(3, -1))

        def advance(state: jax.Array) -> jax.Array:
            place, speed = state
            pull = spring * (jnp.roll(place, 1) - place)
            force = pull - jnp.roll(pull, -1) - 0.2 * damper * speed - 0.5 * place
            speed += 0.1 * force / mass
            return jnp.stack([place + 0.1 * speed, speed])

        return _rollout(advance, jnp.asarray(_normal(3, 2, n // 3)), 80)[3::4, 0]

    return _calibration(simulate, n, 1e-6)


def lorenz(n: int) -> Problem:
    """The forcings of the chaotic Lorenz-96 model, over 2.4 units of time."""

    def simulate(x: jax.Array) -> jax.Array:
        def rates(y: jax.Array) -> jax.Array:
            return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + 8 + 0.5 * x

        return _rollout(_runge_kutta(rates, 0.05), jnp.asarray(2 + 3 * _normal(3, n)), 48)[3::4]

    return _calibration(simulate, n, 1e-6)


def kinetics(n: int) -> Problem:
    """The rates of a chain of reactions that also run backward, of second order."""

    def simulate(x: jax.Array) -> jax.Array:
        forward, backward = jnp.exp(0.5 * x.reshape(2, -1))

        def rates(y: jax.Array) -> jax.Array:
            flow = forward * y[:-1] - 0.5 * backward * y[1:] ** 2
            return -jnp.diff(jnp.pad(flow, 1))

        start = jnp.asarray(np.abs(_normal(3, n // 2 + 1)))
        return _rollout(_runge_kutta(rates, 0.1), start, 30)[1::2]

    return _calibration(simulate, n, 1e-6)


def arm(n: int) -> Problem:
    """The errors in the links' lengths and the joints' angles of a planar arm, from its tip."""
    poses = _normal(3, 2 * n, n // 2)

    def simulate(x: jax.Array) -> jax.Array:
        length, offset = x.reshape(2, 1, -1)
        angles, links = jnp.cumsum(poses + 0.3 * offset, axis=1), jnp.exp(0.3 * length)
        return jnp.stack([(links * turn(angles)).sum(axis=1) for turn in (jnp.cos, jnp.sin)])

    return _calibration(simulate, n, 1e-6)


def chain(n: int) -> Problem:
    """The sag of a chain of softening springs under given loads. It is smooth, and of any size."""
    minimum = _normal(1, n)

    def loads(x: jax.Array) -> jax.Array:
        stretch = jnp.diff(jnp.pad(x, 1))
        return x - jnp.diff(stretch + jnp.tanh(stretch) / 2)

    given = np.asarray(loads(jnp.asarray(minimum)))
    return Problem(lambda x: loads(x) - given, n, 1e-6)


def bouncing(x: jax.Array) -> jax.Array:
    """The heights of coupled balls at each tenth of a second, from their bounce, drag and floor."""
    bounce, drag, floor = x.reshape(3, -1)
    bounce, drag = jax.nn.sigmoid(1 + 0.5 * bounce), 0.3 * jnp.exp(0.5 * drag)

    def advance(state: jax.Array) -> jax.Array:
        height, speed = state
        pull = jnp.roll(height, 1) + jnp.roll(height, -1) - 2 * height
        speed += 0.02 * (0.5 * pull - drag * speed - 9.81)
        height += 0.02 * speed
        contact = (height < 0.1 * floor) & (speed < 0)
        rebound = jnp.stack([0.1 * floor, -bounce * speed])
        return jnp.where(contact[None], rebound, jnp.stack([height, speed]))

    start = jnp.stack([jnp.linspace(1.0, 2.0, len(floor)), jnp.zeros(len(floor))])
    return _rollout(advance, start, 150)[4::5, 0]


def balls(n: int) -> Problem:
    """The parameters of `bouncing`. A contact comes a whole step sooner or later."""
    return _calibration(bouncing, n, 1e-4)


def friction(n: int) -> Problem:
    """The grip and the mass of blocks that stick and slip as a spring drags them along."""

    def simulate(x: jax.Array) -> jax.Array:
        grip, mass = jnp.exp(0.3 * x.reshape(2, -1))

        def advance(state: jax.Array) -> jax.Array:
            stretch, speed = state
            force = 3 * stretch + jnp.roll(stretch, 1) + jnp.roll(stretch, -1)
            slips = (speed > 0) | (force > grip)
            speed = jnp.where(slips, jnp.maximum(speed + 0.05 * (force - 0.6 * grip) / mass, 0), 0)
            return jnp.stack([stretch + 0.05 * (0.2 - speed), speed])

        return _rollout(advance, jnp.zeros((2, n // 2)), 150)[4::5, 0]

    return _calibration(simulate, n, 1e-4)


def plateaus(n: int) -> Problem:
    """A rotated ellipsoid with a condition of 100, of the way rounded to tenths."""
    rotated, weights = _rotated(n), np.logspace(0, 1, n)
    return Problem(lambda x: weights * jnp.round(10 * rotated(x)), n, 1e-9)


def rastrigin(n: int) -> Problem:
    """Rotated. It has a minimum near each point of a unit grid."""
    rotated = _rotated(n)

    def residuals(x: jax.Array) -> jax.Array:
        return jnp.concatenate([z := rotated(x), 20**0.5 * jnp.sin(jnp.pi * z)])

    return Problem(residuals, n, 1e-10)


def kinks(n: int) -> Problem:
    """A rotated 1-norm with weights from 1 to 10."""
    rotated, weights = _rotated(n), np.logspace(0, 1, n)
    return Problem(lambda x: jnp.sqrt(weights * jnp.abs(rotated(x))), n, 1e-5)
