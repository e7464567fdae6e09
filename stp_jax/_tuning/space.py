"""The user's pytree of knobs, and the settings in it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from stp_jax._tuning.knob import Knob
from stp_jax._tuning.labels import Label, is_same, label
from stp_jax._tuning.options import Option

# The code of each knob.
Setting = tuple[float, ...]


class Trial(NamedTuple):
    """A setting and its value. The numbers are in the order in which settings were chosen."""

    number: int
    setting: Setting
    value: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KnobSpace:
    """A pytree whose leaves are knobs, or else are passed through."""

    tree: Any

    @functools.cached_property
    def leaves(self) -> dict[str, Any]:
        """Every leaf by its name, like `model.depth`."""
        paths, leaves = [pair[0] for pair in self._flat[0]], [pair[1] for pair in self._flat[0]]
        names = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path in paths]
        if len(set(names)) < len(names):
            names = list(map(jax.tree_util.keystr, paths))
        return dict(zip(names, leaves, strict=True))

    @functools.cached_property
    def knobs(self) -> dict[str, Knob]:
        """The leaves that are knobs."""
        return {name: leaf for name, leaf in self.leaves.items() if isinstance(leaf, Knob)}

    @functools.cached_property
    def _flat(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten_with_path(self.tree, is_leaf=lambda node: node is None)

    def count(self) -> float:
        """How many settings there are."""
        codes = [knob.codes() for knob in self.knobs.values()]
        return math.prod(math.inf if each is None else float(len(each)) for each in codes)

    def all_settings(self) -> Iterator[Setting]:
        """Those of a finite space."""
        return itertools.product(*(map(float, knob.codes() or ()) for knob in self.knobs.values()))

    def places_of(self, settings: Any) -> np.ndarray:
        """A row of places for each setting."""
        columns = np.reshape(settings, (-1, len(self.knobs))).T
        return np.stack(
            [k.place_of(c) for k, c in zip(self.knobs.values(), columns, strict=True)], 1
        )

    def settings_at(self, places: np.ndarray) -> np.ndarray:
        """The nearest setting to each row of places."""
        pairs = zip(self.knobs.values(), places.T, strict=True)
        return np.stack([knob.code_at(column) for knob, column in pairs], 1)

    def values(self, setting: Setting) -> list[Any]:
        """What each knob is set to."""
        return [knob.value(code) for knob, code in zip(self.knobs.values(), setting, strict=True)]

    def unchanged_values(self, settings: Sequence[Setting]) -> list[list[Any]]:
        """The `values` of each setting, as they were before any trial."""
        unchanged = functools.cache(Option.unchanged)
        return [list(map(unchanged, self._options(setting))) for setting in settings]

    def for_a_trial(self, setting: Setting, *, alone: bool) -> Any:
        """The tree for a Python objective, which may change it, and may not run `alone`."""
        return self.filled([option.for_a_trial(alone=alone) for option in self._options(setting)])

    @functools.cached_property
    def _handed_out(self) -> dict[int, Option]:
        return {}

    def _options(self, setting: Setting) -> Iterator[Option]:
        for value in self.values(setting):
            if isinstance(value, Label):
                yield Option(value)
                continue
            if id(value) not in self._handed_out:
                self._handed_out[id(value)] = Option(value)
            yield self._handed_out[id(value)]

    def shown(self, setting: Setting) -> str:
        """A setting for a message."""
        pairs = zip(self.knobs.items(), setting, strict=True)
        return ", ".join(f"{name}={knob.stored(code)!r}" for (name, knob), code in pairs)

    def filled(self, values: Sequence[Any]) -> Any:
        """The tree with these values in place of the knobs."""
        leaves = self.leaves | dict(zip(self.knobs, values, strict=True))
        return self._flat[1].unflatten(leaves.values())

    def described(self) -> dict[str, Any]:
        """The space as a journal stores it."""
        return {
            name: leaf.described() if name in self.knobs else {"fixed": label(leaf)}
            for name, leaf in self.leaves.items()
        }

    def read_starts(self, start: Any) -> list[Setting]:
        """The settings that the user wants first."""
        if start is None:
            return []
        if not isinstance(start, list | tuple) or self._is_one_setting(start):
            return [self._read_setting("start", start)]
        return [self._read_setting(f"start[{index}]", each) for index, each in enumerate(start)]

    def _is_one_setting(self, start: Sequence[Any]) -> bool:
        if not isinstance(self.tree, list | tuple):
            return False
        try:
            self._read_setting("start", start)
        except ValueError:
            return not all(isinstance(each, list | tuple) for each in start)
        return True

    def _read_setting(self, where: str, given: Any) -> Setting:
        """Leaves that are no knobs may be left out."""
        names = {path: name for (path, _), name in zip(self._flat[0], self.leaves, strict=True)}
        found = {}
        for path, value in jax.tree.leaves_with_path(
            given, is_leaf=lambda path, _: tuple(path) in names, is_leaf_takes_path=True
        ):
            if path not in names:
                raise ValueError(
                    f"{where}{jax.tree_util.keystr(path)} is not in the space. Give a value for "
                    f"each of {', '.join(self.knobs)}, in the structure of the space."
                )
            found[names[path]] = value
        codes = []
        for name, leaf in self.leaves.items():
            if name in self.knobs:
                codes.append(_code(where, name, leaf, found))
            elif name in found and not is_same(label(found[name]), label(leaf)):
                raise ValueError(
                    f"{where} has {name}={found[name]!r}, but the space holds it at {leaf!r}. "
                    "Leave it out of start, or make it a knob."
                )
        return tuple(codes)


def _code(where: str, name: str, knob: Knob, found: dict[str, Any]) -> float:
    if name not in found:
        raise ValueError(f"{where} has no value for {name}. Give one from {knob}.")
    if (code := knob.code_of(found[name])) is None:
        raise ValueError(
            f"{where} has {name}={found[name]!r}, which is outside {knob}. "
            "Change that value, or widen the knob."
        )
    return code
