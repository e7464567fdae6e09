"""For few parameters and an objective that may change: sweep until noise shows, then scatter."""

import dataclasses
from typing import Any

from jax import Array

from stp_jax._arrays.chains import select
from stp_jax._arrays.vectors import Vector
from stp_jax._methods.adaptive.leap import Leap
from stp_jax._methods.adaptive.scatter import Scatter
from stp_jax._methods.adaptive.stall import Ending
from stp_jax._methods.adaptive.sweep import Sweep
from stp_jax._methods.probing import Probes
from stp_jax._step.lines import Lines
from stp_jax._step.method import Memory, Step


@dataclasses.dataclass(frozen=True)
class Either:
    """Both strategies make their plans, and `noisy` selects whose points are evaluated.

    A conditional around the evaluations would run both sets of them under `vmap`.
    """

    noisy: Any
    scatter: Scatter
    sweep: Sweep

    @property
    def scales(self) -> Vector:
        """The initial stepsizes."""
        return self.sweep.scales

    def init(self, x: Vector) -> Memory:
        """The memories of both."""
        return {"scatter": self.scatter.init(x), "sweep": self.sweep.init(x)}

    def lines(self, step: Step, memory: Memory) -> tuple[Lines, Array]:
        """The lines of the one in charge."""
        return select(
            self.noisy,
            self.scatter.lines(step, memory["scatter"]),
            self.sweep.lines(step, memory["sweep"]),
        )

    def plan(self, step: Step, memory: Memory, lines: Lines, probes: Probes) -> tuple[Leap, Any]:
        """The leap of the one in charge, and the plans of both."""
        noisy_leap, noisy_plan = self.scatter.plan(step, memory["scatter"], lines, probes)
        calm_leap, calm_plan = self.sweep.plan(step, memory["sweep"], lines, probes)
        return select(self.noisy, noisy_leap, calm_leap), (noisy_plan, calm_plan)

    def learn(self, step: Step, memory: Memory, plans: Any, ending: Ending) -> Memory:
        """Only the one in charge learns."""
        scattered = self.scatter.learn(step, memory["scatter"], plans[0], ending)
        swept = self.sweep.learn(step, memory["sweep"], plans[1], ending)
        return select(self.noisy, memory | {"scatter": scattered}, memory | {"sweep": swept})
