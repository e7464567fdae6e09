"""A Gaussian process on places, with a Matérn 3/2 kernel and a length for each knob.

Arrays have a fixed number of rows, some of them padding, so that each function compiles once.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jax.scipy.stats import norm

# Any two options of a choice are this far apart.
_OPTIONS_APART = 0.5
# The prior variance of the constant around which the scores vary.
_LEVEL_VARIANCE = 1.0
# The least variance of a single score, which keeps the covariance positive definite.
_JITTER = 1e-6
# The median of the log-normal prior on a length scale, for one knob. It grows with √knobs.
_PRIOR_LENGTH = 0.25
# The median of the log-normal prior on the signal's variance.
_PRIOR_SIGNAL = 1.0
# The median of the log-normal prior on the noise's variance.
_PRIOR_NOISE = 0.02
# The prior's deviations. A few trials can hardly show that a knob does not matter, so the length's
# is narrow.
_DEVIATIONS = 0.7, 1.0, 1.5
# The kernel is fitted with this many steps of Rprop.
_RPROP_STEPS = 12
# The length of Rprop's first step, on a log scale.
_FIRST_STEP = 0.4
# Rprop's step grows by this factor while the slope keeps its sign.
_GROWTH = 1.2
# Rprop's step shrinks by this factor when the slope changes its sign.
_SHRINK = 0.5
# Further out, the formula for the expected improvement loses its digits.
_TAIL = -6.0
# The rows that are factored at a time.
_BLOCK = 16


class TrainingSet(NamedTuple):
    """Trials that have ended, then those under way, then blanks.

    Attributes:
        places: The place of each trial.
        scores: What is modelled, with a spread of about 1. Zero unless the trial has ended.
        ended: 1 for a trial that has ended, and otherwise 0.
        present: 1 for a trial that has ended or is under way, and 0 for padding.
        ordered: For each knob, whether it has an order.
        rivals: Whether a row's score is one to beat.
    """

    places: Array
    scores: Array
    ended: Array
    present: Array
    ordered: Array
    rivals: Array | float = 1.0


class Kernel(NamedTuple):
    """The logarithms of the lengths, and of the variances of the signal and the noise."""

    lengths: Array
    signal: Array
    noise: Array


class Posterior(NamedTuple):
    """What the rows imply.

    Attributes:
        kernel: The kernel.
        rows: The rows.
        whitener: The inverse Cholesky factor of their covariance.
        white: The whitener times the scores. It is 0 for a trial under way, which thus scores as
            expected.
        best: The least score that a rival has, or is expected to have.
    """

    kernel: Kernel
    rows: TrainingSet
    whitener: Array
    white: Array
    best: Array


def prior_length(count: int) -> float:
    """The length that is expected of each of so many knobs."""
    return _PRIOR_LENGTH * count**0.5


@jax.jit
def fit(rows: TrainingSet) -> Kernel:
    """The most probable kernel. It always starts from the prior, so no earlier fit matters."""
    count, squares = len(rows.ordered), _squares(rows, rows.places)
    medians = (
        jnp.full(count, prior_length(count)),
        jnp.array(_PRIOR_SIGNAL),
        jnp.array(_PRIOR_NOISE),
    )
    prior, unravel = ravel_pytree(Kernel(*map(jnp.log, medians)))
    deviations = jnp.array([_DEVIATIONS[0]] * count + list(_DEVIATIONS[1:]))

    def slope(flat: Array) -> Array:
        """The gradient of −log posterior. Autodiff through the Cholesky factor would cost more."""
        gram, back = jax.vjp(lambda flat: _gram(unravel(flat), squares, rows), flat)
        whitener = _whitener(gram, rows)
        inverse = whitener.T @ whitener
        weights = inverse @ rows.scores
        return back((inverse - jnp.outer(weights, weights)) / 2)[0] + (flat - prior) / deviations**2

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        flat, length, last = carry
        sign = jnp.sign(jnp.nan_to_num(slope(flat)))
        length *= jnp.where(sign * last < 0, _SHRINK, jnp.where(sign * last > 0, _GROWTH, 1.0))
        return flat - length * sign, length, sign

    start = prior, jnp.full_like(prior, _FIRST_STEP), jnp.zeros_like(prior)
    return unravel(jax.lax.fori_loop(0, _RPROP_STEPS, step, start)[0])


@jax.jit
def condition(kernel: Kernel, rows: TrainingSet) -> Posterior:
    """The process given the rows."""
    gram = _gram(kernel, _squares(rows, rows.places), rows)
    whitener = _whitener(gram, rows)
    white = (whitener @ rows.scores) * rows.ended
    scores = gram @ (white @ whitener)
    best = jnp.min(scores, where=rows.present * rows.rivals > 0, initial=jnp.inf)
    return Posterior(kernel, rows, whitener, white, best)


@jax.jit
def predict(posterior: Posterior, places: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of the score at each place, noise aside."""
    cross = _cross(posterior, places)
    variance = jnp.exp(posterior.kernel.signal) + _LEVEL_VARIANCE - jnp.sum(cross**2, axis=0)
    return posterior.white @ cross, deviation_of(variance)


def jointly(posterior: Posterior, places: Array) -> tuple[Array, Array]:
    """The mean of the score at each place, and the covariance of the scores."""
    cross, rows = _cross(posterior, places), posterior.rows._replace(places=places)
    prior = _matern(posterior.kernel, _squares(rows, places))
    return posterior.white @ cross, prior - cross.T @ cross


def deviation_of(variance: Array) -> Array:
    """The root of a variance, which is positive even where rounding has left that below 0."""
    return jnp.sqrt(jnp.maximum(variance, _JITTER**2))


def log_gain(gap: Array, deviation: Array) -> Array:
    """The logarithm of E max(x, 0), where x is normal with a mean of `gap`."""
    z = gap / deviation
    near = jnp.maximum(z, _TAIL)
    return jnp.log(deviation * (near * norm.cdf(near) + norm.pdf(near))) - (z**2 - near**2) / 2


@jax.jit
def log_improvement(posterior: Posterior, places: Array, margin: Array) -> Array:
    """The logarithm of the expected gain on the best score less `margin`, at each place."""
    mean, deviation = predict(posterior, places)
    return log_gain(posterior.best - margin - mean, deviation)


@jax.jit
def log_chance_below(posterior: Posterior, places: Array, bar: Array) -> Array:
    """The logarithm of the chance that the score at each place is below `bar`."""
    mean, deviation = predict(posterior, places)
    return norm.logcdf((bar - mean) / deviation)


def _cross(posterior: Posterior, places: Array) -> Array:
    """The covariance of the whitened rows with each place."""
    kernel, rows = posterior.kernel, posterior.rows
    return posterior.whitener @ (_matern(kernel, _squares(rows, places)) * rows.present[:, None])


def _squares(rows: TrainingSet, places: Array) -> Array:
    """The squared distances by knob, row and place."""
    gaps = rows.places.T[:, :, None] - places.T[:, None, :]
    return jnp.where(rows.ordered[:, None, None], gaps**2, jnp.where(gaps, _OPTIONS_APART**2, 0.0))


def _matern(kernel: Kernel, squares: Array) -> Array:
    weights = jnp.exp(-2 * kernel.lengths)
    # This is written as a product, since XLA takes three times as long over a sum along the first
    # axis.
    squared = jnp.tensordot(weights, squares, 1)
    # The root has no slope at 0, though the kernel has.
    r = math.sqrt(3) * jnp.sqrt(squared + _JITTER**3)
    return jnp.exp(kernel.signal) * (1 + r) * jnp.exp(-r) + _LEVEL_VARIANCE


def _gram(kernel: Kernel, squares: Array, rows: TrainingSet) -> Array:
    """The rows' covariance. A trial under way has no noise, so nothing near it is worth trying."""
    noise = rows.ended * jnp.exp(kernel.noise) + (1 - rows.present) + _JITTER
    return _matern(kernel, squares) * jnp.outer(rows.present, rows.present) + jnp.diag(noise)


def _whitener(gram: Array, rows: TrainingSet) -> Array:
    """The inverse Cholesky factor, block by block. Blocks of blanks are left as the identity.

    On the whole matrix LAPACK would wake its threads, which then spin and slow the trials down.
    """
    size, eye = math.gcd(len(gram), _BLOCK), jnp.eye(len(gram))

    def add_block(index: Array, whitener: Array) -> Array:
        start = index * size
        own, units = (jax.lax.dynamic_slice_in_dim(m, start, size) for m in (gram, eye))
        known = jnp.where(jnp.arange(len(gram))[None] < start, own @ whitener.T, 0.0)
        rest = jnp.linalg.cholesky(own @ units.T - known @ known.T)
        block = solve_triangular(rest, jnp.eye(size), lower=True) @ (units - known @ whitener)
        return jax.lax.dynamic_update_slice_in_dim(whitener, block, start, 0)

    return jax.lax.fori_loop(0, -(-jnp.count_nonzero(rows.present) // size), add_block, eye)
