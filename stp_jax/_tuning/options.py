"""Hands out the options of a choice, so that no trial changes what another gets."""

import io
import pickle
import types
from typing import Any

import jax

from stp_jax._tuning.labels import Label


class Option:
    """An option as it was before any trial had it.

    An objective may know an option by its identity. So it gets the object itself where that is
    safe, and else a copy. What cannot be pickled, such as an open file, is always itself.
    """

    def __init__(self, original: Any) -> None:
        self._original = original
        self._snapshot = None if isinstance(original, Label) else _snapshot(original)

    def unchanged(self) -> Any:
        """The object itself, unless a trial has changed it."""
        if self._snapshot is None:
            return self._original
        now = _snapshot(self._original)
        return self._original if now is not None and now[0] == self._snapshot[0] else self._copy()

    def for_a_trial(self, *, alone: bool) -> Any:
        """The option for a trial: a copy if it is mutable, or if other trials run meanwhile."""
        return self.unchanged() if alone and _is_hashable(self._original) else self._copy()

    def _copy(self) -> Any:
        if self._snapshot is None:
            return self._original
        data, shared = self._snapshot

        class Loader(pickle.Unpickler):
            def persistent_load(self, key: int) -> Any:
                return shared[key]

        try:
            return Loader(io.BytesIO(data)).load()
        except Exception:  # Whatever the object's own code may raise.
            return self._original


def _snapshot(value: Any) -> tuple[bytes, dict[int, Any]] | None:
    """A pickle of the value, and by their ids the objects in it that a copy shares with it."""
    file, shared = io.BytesIO(), {}

    class Dumper(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            is_code = callable(part) and isinstance(getattr(part, "__name__", None), str)
            if not (
                is_code or type(part) is object or isinstance(part, types.ModuleType | jax.Array)
            ):
                return None
            shared[id(part)] = part
            return id(part)

    try:
        Dumper(file).dump(value)
    except Exception:
        return None
    return file.getvalue(), shared


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
