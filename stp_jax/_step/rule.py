"""The interface of a stepsize rule."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import jax
from jax import Array


class Line(NamedTuple):
    """What a rule knows before a step.

    Attributes:
        count: The steps so far, k.
        value: The objective at the centre, f(x).
        probe: Maps t to f(x + t·s) along this step's direction. Each call is one evaluation.
        resolution: The machine epsilon of the coarsest parameter.
    """

    count: Array  # type: ignore[assignment]  # It hides tuple.count.
    value: Array
    probe: Callable[[Any], Array]
    resolution: float


class Trial(NamedTuple):
    """What a rule learns from a step. Where `pstp` tries τ lines, the values have τ entries.

    Attributes:
        stepsize: The stepsize used, α.
        centre: f(x).
        plus: f(x + α·s), an entry for each line. NaN has become +inf, here and in the others.
        minus: f(x − α·s), an entry for each line.
    """

    stepsize: Array
    centre: Array
    plus: Array
    minus: Array


class Rule(abc.ABC):
    """A way to choose each step's stepsize. Subclass it to write your own."""

    # Whether a step also tries the vertex of the parabola through its three points.
    _tries_vertex: ClassVar[bool] = False

    def init(self) -> Any:
        """The rule's memory at the start: a number or a pytree of arrays. None by default."""
        return None

    @abc.abstractmethod
    def stepsize(self, memory: Any, line: Line) -> chex.Numeric:
        """The stepsize of the step at hand."""

    def update(self, memory: Any, trial: Trial) -> Any:
        """The memory for the next step. Unchanged by default."""
        return memory


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Formula(Rule):
    """A rule with no memory: `function(line, *settings)`."""

    function: Callable[..., chex.Numeric]
    settings: tuple[Any, ...]

    def stepsize(self, memory: Any, line: Line) -> chex.Numeric:
        return self.function(line, *jax.tree.map(_widened, self.settings))


def _widened(setting: Any) -> Any:
    return setting if callable(setting) else jax.numpy.asarray(setting, float)
