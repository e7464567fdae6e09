"""The record of a run's values, step by step."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stp_jax._checks import is_traced
from stp_jax._drivers.result import History
from stp_jax._drivers.run import Limits

# An entry takes 8 or 12 bytes, whether or not its step is taken.
_MAX_ENTRIES = 10**8


def history_length(limits: Limits, least_cost: int, chains: int | None) -> int:
    """The most steps that a run can take, if each takes at least `least_cost` evaluations."""
    if is_traced(limits.max_evals) or is_traced(limits.max_steps):
        raise TypeError(
            "history=True needs max_steps and max_evals as Python integers, since they set "
            "its length. Make them static, or leave history out."
        )
    by_evals = None if limits.max_evals is None else (limits.max_evals - 1) // max(least_cost, 1)
    length = min(limit for limit in (limits.max_steps, by_evals) if limit is not None)
    if length * (chains or 1) > _MAX_ENTRIES:
        raise ValueError(
            f"history=True keeps an entry for every step that the limits allow: "
            f"{length * (chains or 1):,} here, and at most {_MAX_ENTRIES:,}. "
            "Lower max_evals or max_steps, or note the values in a callback instead."
        )
    return length


def padded(history: History, taken: Any, last: History) -> History:
    """One chain's history, with `last` in every entry from `taken` on."""
    kept = jnp.arange(len(history.value), dtype=jnp.int32) < taken
    return jax.tree.map(lambda entries, final: jnp.where(kept, entries, final), history, last)


class Log:
    """A history that Python puts together piece by piece. Steps are its last axis."""

    def __init__(self, length: int, first: Sequence[Any]) -> None:
        self._table = [np.repeat(np.asarray(entry)[..., None], length, -1) for entry in first]

    def write(self, step: int, piece: Sequence[Any]) -> None:
        """Sets the entries from `step` on, as far as the piece and the history go."""
        for column, entries in zip(self._table, map(np.asarray, piece), strict=True):
            room = column[..., step : step + entries.shape[-1]]
            room[...] = entries[..., : room.shape[-1]]

    def history(self, taken: Any, last: History) -> History:
        """The entries of the steps that are `taken`, and `last` in the rest."""
        kept = np.arange(self._table[0].shape[-1], dtype=np.int32) < np.asarray(taken)[..., None]
        pairs = zip(self._table, map(np.asarray, last), strict=True)
        return History(*(jax.device_put(np.where(kept, a, b[..., None])) for a, b in pairs))
