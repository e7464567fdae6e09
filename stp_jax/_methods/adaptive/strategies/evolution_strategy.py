"""For many parameters and a stepped objective: an evolution strategy with mirrored sampling.

Where units flip or answers change, a short probe measures only the jumps of the value. Long probes
measure the slope and the curvature of the objective smoothed over their length. Unlike in the
reference, the probes' length and the learning rate are not settings. Both follow from the
*curvature ratio*: the lines' mean curvature over their typical slope. The probes grow until that
ratio is about ten, and a move goes a share of the distance to the smoothed minimum, which lies at
one over the ratio. One stepped value cannot judge a move, so every move to a finite value is taken.

The first probes are nearly as long as the parameters, which suits a network that starts from
scratch. They wreck a trained model, and the ratio does not always tell: a reward that the model was
not trained on may be no lower for nonsense. But both ends of a line are then alike. If the first
probes show that, a `ladder` finds how far the model can be disturbed, before any move is made.

Reference: Salimans and others, "Evolution strategies as a scalable alternative to reinforcement
learning", 2017.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._methods.adaptive.line_search import LineSearch
from stp_jax._methods.adaptive.strategies import ladder, random_lines, roughness, spsa, trend
from stp_jax._methods.adaptive.strategies.pursuit import Pursuit, PursuitMemory, boosted
from stp_jax._methods.adaptive.strategies.random_lines import ROUGH_SHARE, LineOptions, RadiusRule
from stp_jax._methods.adaptive.strategy import STEPPED_DESCENT, Context, ProbeResult, Proposal
from stp_jax._space.space import Space
from stp_jax._step.parabola import Parabola
from stp_jax._transforms.chains import select

# The length of the first probes, as a share of the parameters' size. With shorter ones, quantized
# weights would gather at their thresholds, and then keep the probes short.
_FIRST_PROBE = 0.6
# The length of the longest probes, as a share of the parameters' size.
_LONGEST_PROBE = 1.0
# A ladder has at least this many lines.
_LADDER_LINES = 48
# A ladder's mean length times this factor takes the place of the parameters' size.
_LADDER_SIZES = 2.5
# The least curvature ratio to aim at.
_MIN_RATIO = 10.0
# Beyond that ratio, the curvature may be this multiple of what the run has gained.
_GAINED = 1.0
# The share of the distance to the smoothed minimum that the first moves go.
_SHARE = 0.18
# That share decays as SPSA's gain does, by (1 + lines / `_FALLING_LINES`) ** `_FALLING_POWER`.
_FALLING_LINES, _FALLING_POWER = 8000, -0.75
# The longest move, as a share of a probe.
_LONGEST_MOVE = 0.3
# On exact values, success lengthens the moves at this rate on a log scale.
_BOOST_RATE = 0.5
# The most by which success lengthens the moves, on a log scale.
_MAX_BOOST = 1.8


@dataclasses.dataclass(frozen=True)
class EvolutionStrategy(Pursuit):
    """The evolution strategy. It has stalled once a period gains less than a probe's slope."""

    role, centres = STEPPED_DESCENT, True

    def init(self, space: Space, scales: Vector) -> Any:
        return super().init(space, scales) | (spsa.first_memory() if self.lines.trains else {})

    def propose(self, context: Context, memory: PursuitMemory) -> Proposal:
        ratio = _target_ratio(memory)
        ratio = jnp.where(context.noise.present, spsa.guarded(ratio, context, memory), ratio)
        radius_rule = RadiusRule(ratio, speed=1.0, longest=_LONGEST_PROBE)
        own = memory["evolution"]
        choices = LineOptions(
            radius_rule, short=roughness.is_due(memory["roughness"]) & ~own["climbs"]
        )
        rungs = ladder.lengths(own["ladder"], self.tau) * memory["size"] / memory["radius"]
        return self.proposal(context, memory, choices, 1.0, jnp.where(own["climbs"], rungs, 1.0))

    def keeps_probes(self, memory: PursuitMemory) -> Any:
        """Never, since the best of long probes is mostly luck."""
        return False

    def move(
        self, context: Context, memory: PursuitMemory, probed: ProbeResult
    ) -> tuple[LineSearch, PursuitMemory]:
        """Moves against the slopes, and never past the smoothed minimum."""
        centre, probes, own = context.step.centre, probed.probes, memory["evolution"]
        lines, long = probes.parabola(centre), roughness.long_lines(probed.notes.short, self.tau)
        slopes = jnp.where(long, lines.slope, 0)
        typical = jnp.maximum(memory["slope"], jnp.linalg.norm(slopes) / self.tau**0.5)
        curvature = jnp.fmax(memory["curvature"], lines.curvature.mean(where=long))
        ratio = curvature / typical
        # Jumps add curvature that no move will meet. So a higher target does not shorten the moves.
        counted = jnp.minimum(ratio, _MIN_RATIO * jnp.maximum(ratio / _target_ratio(memory), 1))
        rate = _SHARE / jnp.maximum(counted, _SHARE * self.tau**0.5 / _LONGEST_MOVE)
        rate *= (
            jnp.exp(own["boost"].clip(min=0))
            * (1 + own["age"] * self.tau / _FALLING_LINES) ** _FALLING_POWER
        )
        weights = jnp.where(typical > 0, -slopes / jnp.maximum(curvature, typical / rate), 0)
        search = random_lines.to_the_end_of(random_lines.forward_only(weights))
        search = search._replace(slack=search.slack + jnp.inf)
        search = random_lines.unless_stuck(search, centre, probes)
        waits = own["climbs"] | ((own["age"] <= 1) & _ends_alike(lines, long))
        return select(waits, random_lines.to_the_end_of(0 * search.line), search), memory

    def learn(self, context: Context, memory: PursuitMemory, feedback: Any) -> PursuitMemory:
        (found, new), own, step = feedback, memory["evolution"], context.step
        lines = found.probes.parabola(step.centre)
        boost = jnp.where(
            context.noise.present, 0, boosted(memory, found, _BOOST_RATE).clip(0, _MAX_BOOST)
        )
        alike = _ends_alike(lines, roughness.long_lines(found.notes.short, self.tau))
        counted = {"age": own["age"] + 1, "boost": boost, "climbs": (own["age"] == 1) & alike}
        new = select(own["climbs"], _climbed(memory, lines), new | {"evolution": own | counted})
        has_climbed = own["climbs"] & ~new["evolution"]["climbs"]
        first = {"radius": _FIRST_PROBE * new["size"], "axes": jnp.ones_like(new["axes"])}
        first = random_lines.first_radius() | first
        # If the objective was stepped from the start, what others have learned was mostly noise.
        starts_over = has_climbed | ((own["age"] == 0) & roughness.is_new(new["roughness"]))
        new |= select(starts_over, first, {name: new[name] for name in first})
        # The losses count too, or a drift would never stall.
        net = jnp.where(jnp.isfinite(found.rise), -found.rise, found.gain)
        return self._with_progress(step, new, found._replace(gain=net))

    def _least_gain(self, memory: Any) -> Any:
        return memory["slope"]


def _climbed(memory: PursuitMemory, lines: Parabola) -> Any:
    """The memory after lines of the ladder. If its top rungs fade, the last lines set the size."""
    rungs = ladder.after_lines(memory["evolution"]["ladder"], lines.slope)
    climbs, share = rungs["lines"] < _LADDER_LINES, _LADDER_SIZES * ladder.mean_length(rungs)
    size = memory["size"] * jnp.where(~climbs & ladder.fades(rungs), jnp.minimum(share, 1), 1)
    own = memory["evolution"] | {"climbs": climbs, "ladder": rungs}
    return {**memory, "size": size, "evolution": own}


def _ends_alike(lines: Parabola, long: Array) -> Array:
    """Whether the two ends of most long lines are far closer to each other than to the centre."""
    alike = _MIN_RATIO * jnp.abs(lines.slope) <= jnp.abs(lines.curvature)
    return alike.astype(float).mean(where=long) >= 0.5


def _target_ratio(memory: PursuitMemory) -> Array:
    """The target curvature ratio. A run that has gained can afford longer, less noisy probes."""
    afforded = _GAINED * trend.fall(memory["trend"]) / memory["slope"]
    return jnp.fmin(jnp.fmax(afforded, _MIN_RATIO), ROUGH_SHARE)
