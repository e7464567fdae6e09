"""`AskTell`: a run whose evaluations the user makes, when and where they like."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._drivers.replay import Rounds
from stp_jax._drivers.run import objective_key
from stp_jax._drivers.start import read_start
from stp_jax._step.optimizer import Optimizer, stepper_of
from stp_jax._step.prefix import path_names
from stp_jax._step.state import State


class AskTell:
    """A search that asks for points, and is told their values.

    It makes the run that `minimize` makes with the same key. The first `ask` gives the start.

    Args:
        opt: The optimizer.
        x0: The start, read as by `minimize`.
        key: A PRNG key.
        state: The `state` of an earlier search with the same other arguments, to go on from.
        stochastic: Asks for the centre again on each step, as a noisy objective needs.

    Examples:
        >>> search = stp_jax.AskTell(stp_jax.stp(), [0.0, 0.0], key=jax.random.key(0))
        >>> while search.num_evals < 300:
        ...     search.tell([np.sum((x - 2) ** 2) for x in search.ask()])
        >>> bool(search.value < 0.01)
        True
    """

    def __init__(
        self,
        opt: Optimizer,
        x0: Any,
        *,
        key: chex.PRNGKey,
        state: Any = None,
        stochastic: bool = False,
    ) -> None:
        self._stepper = stepper_of(opt)
        words = random_bits.key_words(key)
        self._rounds = Rounds(self._stepper, read_start(x0), words, stochastic=stochastic)
        self._key_check = np.array(jax.random.key_data(objective_key(words)))
        self._asked = False
        if state is not None:
            self._restore(state)

    def ask(self) -> Any:
        """The points to evaluate next: parameters as NumPy arrays with a leading axis.

        Their number varies from round to round. Asking again gives the same points.
        """
        points = self._rounds.batch(self._rounds.points())
        self._asked = True
        return points

    def tell(self, values: Any) -> None:
        """Takes the values of the points last asked for, in their order. NaN is a failed trial."""
        if not self._asked:
            raise RuntimeError("tell came before ask. Call ask, and tell the values of its points.")
        self._rounds.tell(_read_values(values, len(self._rounds.points()[0])))
        self._asked = False

    @property
    def params(self) -> Any:
        """The best parameters so far."""
        return self._rounds.space.merge(self._rounds.best()[0])

    @property
    def value(self) -> Array:
        """Their value, or +inf before the first `tell`."""
        return self._rounds.best()[1]

    @property
    def num_evals(self) -> int:
        """How many values have been told."""
        return int(self._rounds.state.num_evals) + self._rounds.num_told + 1

    @property
    def converged(self) -> bool:
        """Whether the optimizer finds going on useless. Only `adaptive` ever does."""
        return bool(self._stepper.method.converged(self._rounds.state.memory))

    @property
    def state(self) -> dict[str, Any]:
        """A snapshot as dicts of NumPy arrays, for pickle or Orbax. Its shapes never change."""
        rounds = self._rounds
        snapshot = {
            "params": {str(index): leaf for index, leaf in enumerate(rounds.x)},
            "optimizer": rounds.state._asdict(),
            "told": rounds.told,
            "num_told": np.int32(rounds.num_told),
            "asked": self._asked,
            "key_check": self._key_check,
        }
        return jax.tree.map(np.array, snapshot)

    def _restore(self, saved: Any) -> None:
        def layout(tree: Any) -> list[Any]:
            return [(path_names(path), np.shape(v)) for path, v in jax.tree.leaves_with_path(tree)]

        fresh = self.state
        if layout(saved) != layout(fresh):
            raise ValueError(
                "state does not belong to this search. Give search.state as it was saved, with "
                "the same opt, x0 and stochastic, and the same float64 setting."
            )
        leaves, treedef = jax.tree.flatten(fresh)
        pairs = zip(jax.tree.leaves(saved), leaves, strict=True)
        saved = jax.tree.unflatten(treedef, [np.array(leaf, like.dtype) for leaf, like in pairs])
        if np.any(saved["key_check"] != self._key_check):
            raise ValueError("key differs from the one that state was saved with. Give that key.")
        rounds = self._rounds
        rounds.x = [jnp.asarray(saved["params"][str(index)]) for index in range(len(rounds.x))]
        rounds.state = jax.tree.map(jnp.asarray, State(**saved["optimizer"]))
        rounds.told, rounds.num_told = saved["told"], int(saved["num_told"])
        self._asked = bool(saved["asked"])


def _read_values(values: Any, expected: int) -> np.ndarray:
    try:
        array = np.asarray(values)
        array = array.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(
            f"values must be real numbers, but got {values!r}. Give NaN for a failed trial."
        ) from None
    if np.atleast_1d(array).shape not in ((expected,), (expected, 1)):
        raise ValueError(
            f"values has shape {array.shape}, but ask gave {expected} points. "
            "Tell one value for each, in their order, with NaN for a failed trial."
        )
    return array.reshape(expected)
