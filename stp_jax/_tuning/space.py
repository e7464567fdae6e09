"""The user's pytree of knobs, and the settings in it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from stp_jax._tuning.knob import Choice, Knob
from stp_jax._tuning.labels import Label, label
from stp_jax._tuning.options import Option

# A setting has the code of each flat knob. A knob whose option is not chosen rests in its middle.
Setting = tuple[float, ...]


class Trial(NamedTuple):
    """A setting, and what the objective has said of it.

    Attributes:
        number: Its place in the order in which settings were chosen.
        setting: The setting.
        value: Its last value.
        curve: The value after each stage, or None unless the objective has stages.
        cut: Whether the search ended it early.
        excess: Each inequality less its tolerance, so that it holds if this is at most 0.
        aux: The metrics by name.
        others: With several objectives, the last value and the curve of each after the first.
    """

    number: int
    setting: Setting
    value: float
    curve: tuple[float, ...] | None = None
    cut: bool = False
    excess: tuple[float, ...] = ()
    aux: dict[str, Any] | None = None
    others: tuple[tuple[float, tuple[float, ...] | None], ...] = ()

    def values(self) -> tuple[float, ...]:
        """The last value of each objective."""
        return self.value, *(value for value, _ in self.others)

    def in_objective(self, index: int) -> "Trial":
        """The trial as a search for one of its objectives would have it."""
        value, curve = ((self.value, self.curve), *self.others)[index]
        return self._replace(value=value, curve=curve, others=())

    def violation(self) -> float:
        """The Euclidean norm of what the inequalities are off by."""
        return math.hypot(*(max(excess, 0.0) for excess in self.excess))


class FlatKnob(NamedTuple):
    """One entry of the flat list of a space's knobs. It may lie inside an option of a choice.

    Attributes:
        name: Like `model.depth`. Knobs in different options of a choice can share one.
        knob: The knob.
        parent: The index of the choice whose option holds it, if one does.
        option: The code of that option.
    """

    name: str
    knob: Knob
    parent: int | None = None
    option: int = 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KnobSpace:
    """A pytree whose leaves are knobs, or else are passed through."""

    tree: Any

    @functools.cached_property
    def paths(self) -> dict[tuple[Any, ...], str]:
        """The name of the leaf at each path, like `model.depth`."""
        paths = [path for path, _ in self._flat[0]]
        names = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path in paths]
        if len(set(names)) < len(names):
            names = list(map(jax.tree_util.keystr, paths))
        return dict(zip(paths, names, strict=True))

    @functools.cached_property
    def leaves(self) -> dict[str, Any]:
        """Every leaf by its name."""
        return {self.paths[path]: leaf for path, leaf in self._flat[0]}

    @functools.cached_property
    def knobs(self) -> dict[str, Knob]:
        """The leaves that are knobs."""
        return {name: leaf for name, leaf in self.leaves.items() if isinstance(leaf, Knob)}

    @functools.cached_property
    def branches(self) -> dict[str, dict[int, "KnobSpace"]]:
        """For each knob, the options that hold knobs, as spaces of their own."""
        return {
            name: {i: KnobSpace(option) for i, option in knob.holders.items()}
            if isinstance(knob, Choice)
            else {}
            for name, knob in self.knobs.items()
        }

    @functools.cached_property
    def flat_knobs(self) -> list[FlatKnob]:
        """Each knob, and after it those in its options."""
        flat_knobs: list[FlatKnob] = []
        for name, knob in self.knobs.items():
            own = len(flat_knobs)
            flat_knobs.append(FlatKnob(name, knob))
            for option, branch in self.branches[name].items():
                first = len(flat_knobs)
                for flat in branch.flat_knobs:
                    at = (
                        (own, option) if flat.parent is None else (first + flat.parent, flat.option)
                    )
                    flat_knobs.append(FlatKnob(f"{name}.{flat.name}", flat.knob, *at))
        return flat_knobs

    @functools.cached_property
    def ordered(self) -> np.ndarray:
        """For each flat knob, whether near places mean like values."""
        return np.array([flat.knob.ordered for flat in self.flat_knobs])

    @functools.cached_property
    def middle(self) -> Setting:
        """The code in the middle of each flat knob."""
        return tuple(float(flat.knob.code_at(np.array(0.5))) for flat in self.flat_knobs)

    @functools.cached_property
    def _flat(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten_with_path(self.tree, is_leaf=lambda node: node is None)

    def count(self) -> float:
        """How many settings there are."""
        return math.prod(
            math.inf
            if (codes := knob.codes()) is None
            else float(len(codes)) + sum(b.count() - 1 for b in self.branches[name].values())
            for name, knob in self.knobs.items()
        )

    def all_settings(self) -> Iterator[Setting]:
        """All the settings of a finite space."""

        def parts(name: str) -> Iterator[Setting]:
            branches = self.branches[name]
            for code in self.knobs[name].codes() or ():
                inner = branches[int(code)].all_settings() if code in branches else [()]
                yield from (self.part(name, code, setting) for setting in inner)

        return (sum(each, ()) for each in itertools.product(*map(parts, self.knobs)))

    def part(self, name: str, code: float, inner: Setting = ()) -> Setting:
        """The codes of one knob and of all that it holds. `inner` are those of its option."""
        held = (inner if i == code else b.middle for i, b in self.branches[name].items())
        return sum(held, (float(code),))

    def in_use(self, settings: Any) -> np.ndarray:
        """For each setting and flat knob, whether the options that hold the knob are chosen."""
        codes = np.reshape(settings, (-1, len(self.flat_knobs)))
        used = np.ones(codes.shape, bool)
        for index, (_, _, parent, option) in enumerate(self.flat_knobs):
            if parent is not None:
                used[:, index] = used[:, parent] & (codes[:, parent] == option)
        return used

    def places_of(self, settings: Any) -> np.ndarray:
        """A row of places for each setting."""
        pairs = zip(
            self.flat_knobs, np.reshape(settings, (-1, len(self.flat_knobs))).T, strict=True
        )
        return np.stack([flat.knob.place_of(column) for flat, column in pairs], 1)

    def settings_at(self, places: np.ndarray) -> np.ndarray:
        """The nearest setting to each row of places."""
        pairs = zip(self.flat_knobs, places.T, strict=True)
        codes = np.stack([flat.knob.code_at(column) for flat, column in pairs], 1)
        return np.where(self.in_use(codes), codes, self.middle)

    def stored(self, setting: Setting) -> dict[str, Label]:
        """What the knobs in use are set to, as a journal stores it."""
        each = zip(self.flat_knobs, setting, self.in_use(setting)[0], strict=True)
        return {flat.name: flat.knob.stored(code) for flat, code, is_used in each if is_used}

    def shown(self, setting: Setting) -> str:
        """A setting for a message."""
        return ", ".join(f"{name}={value!r}" for name, value in self.stored(setting).items())

    def filled(self, values: Sequence[Any]) -> Any:
        """The tree with these values in place of the knobs."""
        leaves = self.leaves | dict(zip(self.knobs, values, strict=True))
        return self._flat[1].unflatten(leaves.values())

    def values(self, setting: Setting, hand_out: Callable[[Any], Any] = lambda v: v) -> list[Any]:
        """What each knob is set to. An option that holds no knobs goes through `hand_out`."""
        return [
            hand_out(self.knobs[name].value(code))
            if branch is None
            else branch.filled(branch.values(inner, hand_out))
            for name, code, branch, inner in self._chosen(setting)
        ]

    def for_a_trial(self, setting: Setting, *, alone: bool) -> Any:
        """The tree for a Python objective, which may change it, and may not run `alone`."""
        return self.filled(self.values(setting, lambda v: self._option(v).for_a_trial(alone=alone)))

    def unchanged(self) -> Callable[[Any], Any]:
        """Hands out each option as it was before any trial."""
        unchanged = functools.cache(Option.unchanged)
        return lambda value: value if isinstance(value, Label) else unchanged(self._option(value))

    def row(self, setting: Setting, hand_out: Callable[[Any], Any]) -> dict[str, Any]:
        """The `values` by name. Each leaf of an option has a column too, or None if not chosen."""
        row: dict[str, Any] = {}
        pairs = zip(self._chosen(setting), self.values(setting, hand_out), strict=True)
        for (name, _, chosen, inner), value in pairs:
            held: dict[str, Any] = {}
            for branch in self.branches[name].values():
                held |= dict.fromkeys(branch.leaves | branch.row(branch.middle, hand_out))
            if chosen is not None:
                held |= chosen.leaves | chosen.row(inner, hand_out)
            row |= {name: value} | {f"{name}.{key}": each for key, each in held.items()}
        return row

    def described(self) -> dict[str, Any]:
        """The space as a journal stores it."""
        described: dict[str, dict[str, Any]] = {
            name: leaf.described() if name in self.knobs else {"fixed": label(leaf)}
            for name, leaf in self.leaves.items()
        }
        for name, branches in self.branches.items():
            if branches:
                described[name]["holds"] = {str(i): b.described() for i, b in branches.items()}
        return described

    def _chosen(self, setting: Setting) -> Iterator[tuple[str, float, "KnobSpace | None", Setting]]:
        """Each knob's name and code, and if that option holds knobs, its space and setting."""
        codes = iter(setting)
        for name, branches in self.branches.items():
            code = next(codes)
            held = {
                i: tuple(itertools.islice(codes, len(b.flat_knobs))) for i, b in branches.items()
            }
            yield name, code, branches.get(code), held.get(code, ())  # type: ignore[call-overload]

    @functools.cached_property
    def _handed_out(self) -> dict[int, Option]:
        return {}

    def _option(self, value: Any) -> Option:
        if isinstance(value, Label):
            return Option(value)
        if id(value) not in self._handed_out:
            self._handed_out[id(value)] = Option(value)
        return self._handed_out[id(value)]
