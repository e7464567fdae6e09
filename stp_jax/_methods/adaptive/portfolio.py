"""The strategies of a run, and which of them is in charge."""

import functools
from typing import Any

from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._checks import is_traced
from stp_jax._methods.adaptive.frame import has_full_metric
from stp_jax._methods.adaptive.line_search import LineSearch, no_search
from stp_jax._methods.adaptive.pursuit import Pursuit
from stp_jax._methods.adaptive.stall import Ending
from stp_jax._methods.adaptive.strategy import Strategy
from stp_jax._methods.adaptive.sweep import Sweep
from stp_jax._methods.lines import Lines
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Step
from stp_jax._transforms.chains import blank_unless, when


def in_charge(
    space: Space, scales: Vector, tau: int, noisy: Array | None
) -> list[tuple[Strategy[Any], Array | bool]]:
    """Each strategy that a run may need, and whether it leads this step. Exactly one does.

    `noisy` says whether the centre's value has changed lately, and is None on a fixed objective.
    """
    if not has_full_metric(space.size):
        return [(Pursuit(space, scales, tau, False if noisy is None else noisy), True)]
    tau = min(tau, space.size)
    if noisy is None:
        return [(Sweep(space, scales, tau), True)]
    return [(Sweep(space, scales, tau), ~noisy), (Pursuit(space, scales, tau, True), noisy)]


class Portfolio:
    """Passes each call on to the strategy in charge. The others' code is skipped.

    Under `vmap`, a strategy runs if it leads any chain. The memory has an entry for each strategy.
    """

    def __init__(self, members: list[tuple[Strategy[Any], Array | bool]]) -> None:
        self._all = [strategy for strategy, _ in members]
        self._members = [(s, leads) for s, leads in members if is_traced(leads) or leads]

    def init(self) -> Memory:
        """`Strategy.init` of each."""
        return {strategy.name: strategy.init() for strategy in self._all}

    def lines(self, step: Step, memory: Memory) -> tuple[Lines, Array]:
        """`Strategy.lines`."""

        def lines_of(strategy: Strategy[Any], _: Any = None) -> tuple[Lines, Array]:
            return strategy.lines(step, memory[strategy.name])

        (first, leads), *others = self._members
        chosen = blank_unless(leads, lambda: lines_of(first))
        for strategy, leads in others:
            chosen = when(leads, functools.partial(lines_of, strategy), chosen)
        return chosen

    def plan(
        self, step: Step, memory: Memory, lines: Lines, probes: Probes
    ) -> tuple[LineSearch, Memory]:
        """`Strategy.plan`."""

        def plan_of(strategy: Strategy[Any], old: tuple[LineSearch, Any]) -> tuple[LineSearch, Any]:
            return strategy.plan(step, old[1], lines, probes)

        search, memory = no_search(lines), dict(memory)
        for strategy, leads in self._members:
            search, memory[strategy.name] = when(
                leads, functools.partial(plan_of, strategy), (search, memory[strategy.name])
            )
        return search, memory

    def learn(self, step: Step, memory: Memory, ending: Ending) -> Memory:
        """`Strategy.learn`."""
        return memory | {
            s.name: when(leads, functools.partial(s.learn, step, ending=ending), memory[s.name])
            for s, leads in self._members
        }
