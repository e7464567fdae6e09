"""`AskTell`: a run whose evaluations the user makes, when and where they like."""

import contextlib
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._checks import is_array, is_key, warn
from stp_jax._drivers.precision import warn_of_rounded_start
from stp_jax._drivers.python.rounds import Position, Rounds
from stp_jax._drivers.result import Status
from stp_jax._drivers.start import read_start
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.objective import as_float
from stp_jax._evaluation.points import Evaluation
from stp_jax._evaluation.terms import KINDS, Terms
from stp_jax._space.prefix import path_names
from stp_jax._step.formats import asked_another_trial, asked_other_points, label_in
from stp_jax._step.optimizer import Optimizer, stepper_of
from stp_jax._step.state import State, check_format, evaluation_in, with_evaluation


class AskTell:
    """A search that asks for points, and is told their values.

    It makes the run that `minimize` makes with the same key. The first `ask` gives the start, which
    under `adaptive(width=…)` is the first of `width` points.
    A search can be pickled, if its optimizer can.

    Args:
        opt: The optimizer.
        x0: The start, read as by `minimize`.
        key: A PRNG key.
        state: The `state` of an earlier search with the same other arguments, to go on from.
            The bounds may differ: the search then goes on from its best point, moved into them.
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
        self._stepper, x0, key_data = stepper_of(opt), read_start(x0), random_bits.key_words(key)
        self._stepper.check_start(x0)
        warn_of_rounded_start(self._stepper, x0)
        self._rounds = Rounds(self._stepper, x0, key_data, None, stochastic=stochastic)
        self._arguments = {
            "opt": opt,
            "x0": x0,
            "key": np.array(key_data),
            "stochastic": stochastic,
        }
        # `_owed` counts points that an earlier release handed out, and that this one would not.
        self._asked, self._owed = False, 0
        if state is not None:
            self._restore(state)

    def ask(self) -> Any:
        """The points to evaluate next: parameters as NumPy arrays with a leading axis.

        Their number varies from round to round, unless the optimizer has a `width`. Asking again
        gives the same points.
        """
        space, waiting = self._rounds.space, self._rounds.waiting()
        leaves, treedef = jax.tree.flatten(space.params)
        pairs = zip(space.among_fixed(waiting.stacked()), leaves, strict=True)
        points = [_repeated(old, waiting.size) if new is None else new for new, old in pairs]
        self._asked, self._owed = True, 0
        return jax.tree.unflatten(treedef, points)

    def tell(self, values: Any) -> None:
        """Takes the values of the points last asked for, in their order.

        NaN or a masked value is a failed trial. `Terms` come as a list with one for each point, or
        as one whose arrays have a leading axis of points, as from `jax.vmap`.
        """
        if not self._asked:
            raise RuntimeError("tell came before ask. Call ask, and tell the values of its points.")
        values = _read_told(values, self._owed or self._rounds.waiting().size)
        values = [self._rounds.read("tell got", value) for value in values]
        owed, self._asked, self._owed = self._owed, False, 0
        if owed:
            self._rounds.restart_step(owed)
        else:
            self._rounds.tell(values)

    @property
    def params(self) -> Any:
        """The best parameters so far."""
        return self._rounds.space.merge(self._rounds.best()[0])

    @property
    def value(self) -> Array:
        """The value of the best parameters, or +inf before it has been told."""
        return self._rounds.best()[1].value

    @property
    def num_evals(self) -> int:
        """How many values have been told."""
        return self._rounds.position.num_evals

    @property
    def converged(self) -> bool:
        """Whether going on is useless, at a feasible minimum. Only `adaptive` can tell."""
        position = self._rounds.position
        if position.num_told < 0:
            return False
        if not (
            self._rounds.cost.plan.converged(position.state.memory)
            or position.state.value == -np.inf
        ):
            return False
        if self._rounds.result_at(position.x, position.state).status != Status.DIVERGED:
            return True
        warn(
            "The search has diverged, and will never converge: the objective seems to have no "
            "minimum. Check its sign, or give the optimizer bounds."
        )
        return False

    @property
    def state(self) -> dict[str, Any]:
        """A snapshot as dicts of NumPy arrays, for pickle or Orbax.

        Its shapes change only once, when the first `Terms` are told.
        """
        position, (best, best_state) = self._rounds.position, self._rounds.best()
        snapshot: dict[str, Any] = {
            "params": self._by_number(position.x),
            "optimizer": position.state._asdict(),
            "told": position.told,
            "num_told": np.int32(position.num_told),
            "asked": self._asked,
            "owed": np.int32(self._owed),
            "key_check": self._rounds.start_key,
            "settings": self._rounds.settings,
            "best": {"params": self._by_number(best), "value": best_state.value},
        }
        if form := self._rounds.form:
            snapshot["best"]["terms"] = best_state.memory[form.name]
        return jax.tree.map(np.array, snapshot)

    def __getstate__(self) -> dict[str, Any]:
        return {**self._arguments, "state": self.state}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        AskTell.__init__(self, **arguments)

    def _by_number(self, x: list[Any]) -> dict[str, Any]:
        leaves = self._rounds.space.unpack(list(map(np.asarray, x)))
        return {str(index): leaf for index, leaf in enumerate(leaves)}

    def _restore(self, saved: Any) -> None:
        rounds = self._rounds
        given, saved = saved, self._checked(saved)
        state, num_told = State(**saved["optimizer"]), int(saved["num_told"])
        rounds.resume(_in_order(saved["params"]), state)
        moved = rounds.position.state.num_evals != state.num_evals
        if saved["settings"] == rounds.settings and not moved:
            state = jax.device_put(with_evaluation(rounds.position.state, evaluation_in(state)))
            rounds.position = Position(rounds.position.x, state, saved["told"], num_told, {})
            self._asked, self._owed = bool(saved["asked"]), int(saved["owed"])
            before_batch = int(label_in(state.memory).startswith("changing"))
            memory, is_past_the_centre = given["optimizer"]["memory"], num_told >= before_batch
            if is_past_the_centre and asked_other_points(memory):
                owed = rounds.waiting().size if num_told == before_batch else 1
                self._owed = owed * self._asked
                rounds.restart_step(0)
            elif is_past_the_centre and asked_another_trial(memory) and rounds.waiting().size == 1:
                self._owed = int(self._asked)
            return
        # The told values belong to points that these settings would not ask for.
        num_evals = state.num_evals + np.int32(max(num_told, 0))
        best = Evaluation(saved["best"]["value"], saved["best"].get("terms"))
        state = with_evaluation(state._replace(num_evals=num_evals), best)
        rounds.resume(_in_order(saved["best"]["params"]), state)
        if num_told < 0:
            rounds.position = rounds.position._replace(num_told=-1)

    def _checked(self, saved: Any) -> dict[str, Any]:
        """A stored snapshot in this search's format and dtypes, if it is one of such a search."""

        def layout(tree: Any) -> list[Any]:
            return [(path_names(path), np.shape(v)) for path, v in jax.tree.leaves_with_path(tree)]

        with contextlib.suppress(KeyError, TypeError, IndexError):
            form = Form.kept_in(saved["optimizer"]["memory"])
            self._rounds.adopt(self._stepper.method.kept_terms(self._rounds.space, form))
        fresh = self.state
        with contextlib.suppress(KeyError, TypeError, AttributeError, IndexError):
            state = State(**saved["optimizer"])
            fresh["optimizer"] = self._rounds.shapes_like(state)._asdict()
            # Format 1 has no more than the centre, and is taken to have had these settings.
            centre = {"params": saved["params"], "value": state.value}
            defaults = {"settings": fresh["settings"], "best": centre, "owed": np.int32(0)}
            saved = defaults | saved | {"optimizer": state._asdict()}
        if layout(saved) != layout(fresh):
            raise ValueError(
                "state does not belong to this search. Give search.state as it was saved, with "
                "the same opt, x0 and stochastic, and the same float64 setting."
            )
        leaves, treedef = jax.tree.flatten(fresh)
        pairs = zip(jax.tree.leaves(saved), leaves, strict=True)
        saved = jax.tree.unflatten(treedef, [np.array(leaf, like.dtype) for leaf, like in pairs])
        if np.any(saved["key_check"] != fresh["key_check"]):
            raise ValueError("key differs from the one that state was saved with. Give that key.")
        check_format(State(**saved["optimizer"]))
        return saved


def _in_order(leaves: dict[str, Any]) -> list[Any]:
    return [leaves[str(index)] for index in range(len(leaves))]


def _repeated(leaf: Any, size: int) -> Any:
    if not is_array(leaf):
        return leaf
    return (jnp if is_key(leaf) else np).broadcast_to(leaf, (size, *leaf.shape))


def _read_told(values: Any, expected: int) -> list[Any]:
    """A float or `Terms` for each of the `expected` points."""
    if isinstance(values, Terms):
        return _unstacked(values, expected)
    if not isinstance(values, list | tuple) or not any(isinstance(v, Terms) for v in values):
        return _read_values(values, expected).tolist()
    if len(values) != expected:
        raise ValueError(
            f"values has {len(values)} entries, but ask gave {expected} points. "
            "Tell the Terms of each, in their order, with NaN for a failed trial."
        )
    return list(values)


def _unstacked(terms: Terms, expected: int) -> list[Terms]:
    """The value and the tolerance may be the same for all points. One point needs no axis."""

    def rows(leaf: Any, shared: bool = False) -> list[Any]:
        if np.shape(leaf)[:1] == (expected,):
            return list(np.asanyarray(leaf))
        if expected == 1 or (shared and np.ndim(leaf) == 0):
            return [leaf] * expected
        raise ValueError(
            f"values is Terms with an array of shape {np.shape(leaf)}, but ask gave {expected} "
            "points. Give each array a leading axis of them, or tell a list of Terms."
        )

    kinds = {kind: list(map(rows, jax.tree.leaves(getattr(terms, kind)))) for kind in KINDS}
    shared = zip(rows(terms.value, True), rows(terms.tolerance, True), strict=True)
    return [
        Terms(value, **{k: [leaf[i] for leaf in kinds[k]] for k in KINDS}, tolerance=tolerance)
        for i, (value, tolerance) in enumerate(shared)
    ]


def _read_values(values: Any, expected: int) -> np.ndarray:
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64, casting="same_kind"), np.nan)
        if isinstance(values, list | tuple) or np.asarray(values).dtype == object:
            each = values if np.iterable(values) else [values]
            values = [as_float("tell got", v[0] if _is_boxed(v) else v) for v in each]
        array = np.asarray(values).astype(np.float64, casting="same_kind")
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


def _is_boxed(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 1
