"""Holding the interpreter to a function's value at the multiplied-out point."""

import jax
import jax.numpy as jnp
import numpy as np

from stp_jax._factors import interpreter
from stp_jax._factors.factored import Report, plain, plus_low_rank_terms


def plus_low_rank_term(base, term):
    return plus_low_rank_terms([base], [term])[0]


def data(*shape):
    return np.random.default_rng(sum(shape)).normal(size=shape)


def compared(function, shape, rank=2, tolerance=1e-10, floor=0, thorough=False):
    """Checks the function on three points at once, against NumPy's points. Returns the report."""
    rng, base, report = np.random.default_rng(0), data(*shape) / 4, Report(for_the_user=thorough)
    thin = [
        [n if other == axis else 1 for other, n in enumerate(shape)]
        for axis in range(-1, len(shape))
    ]
    terms = tuple(rng.normal(size=(3, rank, *lengths)) / 2 for lengths in thin)
    points = base + np.prod(np.broadcast_arrays(*terms), axis=0).sum(axis=1)

    def rewritten(term):
        traced = jax.make_jaxpr(lambda *term: function(plus_low_rank_term(base, term)))(*term)
        return list(map(plain, interpreter.run(report, traced, list(term))))

    with jax.numpy_dtype_promotion("standard"):
        found, true = jax.jit(
            lambda: (jax.vmap(rewritten)(terms), jax.vmap(function)(jnp.array(points)))
        )()
    for one, other in zip(found, jax.tree.leaves(true), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        one, other = np.asarray(one, float), np.asarray(other, float)
        np.testing.assert_allclose(
            one,
            other,
            atol=tolerance * np.max(np.abs(other), where=np.isfinite(other), initial=floor),
        )
    return report
