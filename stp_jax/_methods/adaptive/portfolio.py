"""The strategies of a run, behind the interface of one."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._evaluation.points import Point
from stp_jax._methods.adaptive.strategy import (
    GENERATIONS,
    Context,
    LastMove,
    LocalSearch,
    Restart,
    Strategy,
)
from stp_jax._step.method import Memory
from stp_jax._transforms.chains import select, when_or_select

# Strategies that share a memory.
Group = Sequence[Any]


class Portfolio:
    """Passes each call on to the strategy whose role is `active`.

    The first strategy is a local search. The memory has an entry for each name. Strategies that
    share an entry differ only in a little arithmetic, so all of them are run and one answer is
    selected. The code of the others is skipped, unless some chain under `vmap` needs it.
    """

    def __init__(self, strategies: Sequence[Strategy[Any]], context: Context, active: Any) -> None:
        self._strategies, self._context, self._active = strategies, context, active
        groups = itertools.groupby(strategies, lambda strategy: strategy.name)
        self._groups: list[Group] = [list(group) for _, group in groups]
        self.local = cast(LocalSearch[Any], strategies[0])

    def is_active(self, *strategies: Strategy[Any]) -> Any:
        """Whether one of these is the active strategy."""
        if len(strategies) == len(self._strategies):
            return True
        return functools.reduce(operator.or_, (self._active == s.role for s in strategies))

    def seen_from(self, centre: Point) -> "Portfolio":
        """This portfolio, on a step with another centre."""
        context = self._context._replace(step=self._context.step._replace(centre=centre))
        return Portfolio(self._strategies, context, self._active)

    def in_units(self, units: Array) -> "Portfolio":
        """This portfolio, with each entry's initial stepsize multiplied by its unit."""
        return Portfolio(self._strategies, self._context.in_units(units), self._active)

    def has_role(self, role: int) -> Any:
        """Whether the active strategy has this role. It is False if none of the run has."""
        return any(s.role == role for s in self._strategies) and self._active == role

    def propose(self, memory: Memory, arranged: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
        """The active strategy's points as `arranged` gives them, and the first strategy's own.

        `arranged` must give each kind of points one type, so it also gets its result for the first
        strategy. That one always proposes, as this costs less than a branch to skip it would.
        """

        def points(group: Group) -> Any:
            return self._answer(group, lambda s: s.propose(self._context, memory[s.name]))

        def of(group: Group, before: Any) -> Any:
            return arranged(points(group), before)

        chosen = arranged(first := points(self._groups[0]), None)
        for group in self._groups[1:]:
            chosen = when_or_select(self.is_active(*group), functools.partial(of, group), chosen)
        return chosen, first

    def last_move(self, memory: Memory) -> LastMove | None:
        """The last move to validate. It is due only while a strategy that wants it is active."""
        moves = {s.role: s.last_move(self._context, memory[s.name]) for s in self._groups[0]}
        if not (group := [s for s in self._groups[0] if moves[s.role] is not None]):
            return None
        move: LastMove = self._answer(group, lambda s: moves[s.role])
        return move._replace(due=move.due & self.is_active(*group))

    def move(
        self, memory: Memory, probed: Any, arranged: Callable[[Any], Any], none: Callable[[], Any]
    ) -> tuple[Any, Memory]:
        """The active local search's move as `arranged` gives it, or `none()` if none is active."""

        def of(group: Group, before: Any) -> tuple[Any, Any]:
            move, learned = self._answer(group, lambda s: s.move(self._context, before[1], probed))
            return arranged(move), learned

        move, new = none() if len(self._groups) > 1 else None, dict(memory)
        for group in self._groups:
            if isinstance(first := group[0], LocalSearch):
                move, new[first.name] = when_or_select(
                    self.is_active(*group), functools.partial(of, group), (move, new[first.name])
                )
        return move, new

    def learn(self, memory: Memory, feedback: Any, selection: Any) -> Memory:
        """Lets a population learn from the `selection`, or a local search from the `feedback`."""

        def of(group: Group, before: Any) -> Any:
            told = selection if group[0].role in GENERATIONS else feedback
            told = group[0].digested(self._context, before, told)
            return self._answer(group, lambda s: s.learn(self._context, before, told))

        new = dict(memory)
        for group in self._groups:
            name, active = group[0].name, self.is_active(*group)
            new[name] = when_or_select(active, functools.partial(of, group), memory[name])
        return new

    def keeps_probes(self, memory: Memory) -> Any:
        """Whether the active strategy lets a step end at its best probe."""
        return self._answer(self._strategies, lambda s: s.keeps_probes(memory[s.name]))

    def reached(self, memory: Memory, value: Array) -> Array:
        """The value that the active strategy has reached since its restart."""
        return self._answer(self._strategies, lambda s: s.reached(memory[s.name], value))

    def is_done(self, memory: Memory, record: Array) -> Array:
        """Whether the active strategy has nothing more to find."""
        context = self._context
        return self._answer(self._strategies, lambda s: s.is_done(context, memory[s.name], record))

    def restarted(self, memory: Memory, role: Array, restart: Restart) -> Memory:
        """The memory in which the strategy with this role begins again."""
        new = dict(memory)
        for strategy, *_ in self._groups:
            fresh = strategy.restarted(self._context, memory[strategy.name], restart)
            new[strategy.name] = select(role == strategy.role, fresh, memory[strategy.name])
        return new

    def _answer(self, group: Group, question: Callable[[Any], Any]) -> Any:
        """The answer of the active strategy in a group, or of the first if none is."""
        answer = question(group[0])
        for strategy in group[1:]:
            either = functools.partial(_either, self._active == strategy.role)
            answer = jax.tree.map(either, question(strategy), answer)
        return answer


def _either(condition: Array, if_true: Any, if_false: Any) -> Any:
    return if_true if if_true is if_false else jnp.where(condition, if_true, if_false)
