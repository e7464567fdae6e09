"""The strategies of a run, behind the interface of one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from stp_jax._methods.adaptive.line_search import LineSearch, no_search
from stp_jax._methods.adaptive.strategy import Ending, LocalSearch, Proposal, Review, Strategy, Turn
from stp_jax._methods.adaptive.visits import Generation
from stp_jax._methods.lines import Forked, Lines
from stp_jax._methods.probing import Probes
from stp_jax._step.method import Memory, Step
from stp_jax._step.parabola import Parabola
from stp_jax._transforms.chains import blank_unless, select, when


class Member(NamedTuple):
    """A strategy, and whether it leads this step. Plain False if it never can."""

    strategy: Strategy[Any]
    leads: Array | bool


class Portfolio:
    """Passes each call on to the strategy in charge. The others' code is skipped.

    Under `vmap`, a strategy runs if it leads any chain. The memory has an entry for each strategy.

    Attributes:
        local: The first member, which is a local search.
        has_several: Whether any other can lead.
    """

    def __init__(self, members: list[Member]) -> None:
        self._all = [member.strategy for member in members]
        self._members = [member for member in members if member.leads is not False]
        self.local = cast(LocalSearch[Any], self._all[0])
        self.has_several = len(self._members) > 1

    def init(self) -> Memory:
        """`Strategy.init` of each."""
        return {strategy.name: strategy.init() for strategy in self._all}

    def lines(self, step: Step, memory: Memory) -> Proposal:
        """`Strategy.lines`."""

        def lines_of(strategy: Strategy[Any], like: Proposal | None = None) -> Proposal:
            proposal = strategy.lines(step, memory[strategy.name])
            if like is not None and isinstance(like.lines, Forked):
                proposal = proposal._replace(lines=Forked.straight(proposal.lines))
            if self.has_several and proposal.generation is None:
                return proposal._replace(generation=Generation.none(step.space.size, strategy.tau))
            return proposal

        (first, leads), *others = self._members
        chosen = blank_unless(leads, lambda: lines_of(first))
        for strategy, leads in others:
            chosen = when(leads, functools.partial(lines_of, strategy), chosen)
        return chosen

    def keeps_probes(self, memory: Memory) -> Any:
        """`LocalSearch.keeps_probes`."""
        return self.local.keeps_probes(memory[self.local.name])

    def reviewed(self, step: Step, memory: Memory, probe: Callable[[Review], Parabola]) -> Memory:
        """The memory after `LocalSearch.review`, which is due only while that leads."""
        name = self.local.name
        if (review := self.local.review(step, memory[name])) is None:
            return memory
        parabola = probe(review._replace(due=review.due & self._members[0].leads))
        return memory | {name: self.local.reviewed(memory[name], parabola)}

    def plan(
        self, step: Step, memory: Memory, lines: Lines, probes: Probes
    ) -> tuple[LineSearch, Memory]:
        """`LocalSearch.plan`, or no search if another strategy leads."""
        name = self.local.name

        def plan(_: Any = None) -> tuple[LineSearch, Any]:
            return self.local.plan(step, memory[name], lines, probes)

        leads = self._members[0].leads
        search, planned = (
            when(leads, plan, (no_search(lines), memory[name])) if self.has_several else plan()
        )
        return search, memory | {name: planned}

    def learn(self, step: Step, memory: Memory, ending: Ending) -> Memory:
        """`Strategy.learn`."""
        return memory | {
            s.name: when(leads, functools.partial(s.learn, step, ending=ending), memory[s.name])
            for s, leads in self._members
        }

    def reached(self, memory: Memory, value: Array) -> Array:
        """`Strategy.reached`."""
        return self._of_the_leader([s.reached(memory[s.name], value) for s, _ in self._members])

    def has_ended(self, memory: Memory, record: Array) -> Array:
        """`Strategy.has_ended`."""
        return self._of_the_leader([s.has_ended(memory[s.name], record) for s, _ in self._members])

    def begun(self, memory: Memory, leader: Array, turn: Turn) -> Memory:
        """`Strategy.begun` of the member whose place is `leader`."""
        return memory | {
            s.name: select(leader == place, s.begun(memory[s.name], turn), memory[s.name])
            for place, (s, _) in enumerate(self._members)
        }

    def _of_the_leader(self, answers: list[Array]) -> Array:
        chosen = answers[0]
        for (_, leads), answer in zip(self._members[1:], answers[1:], strict=True):
            chosen = jnp.where(leads, answer, chosen)
        return chosen
