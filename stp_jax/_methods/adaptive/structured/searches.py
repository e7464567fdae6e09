"""The two kinds of step with few parameters: one on a model, and a population's generation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.points import Evaluation, Point
from stp_jax._methods.adaptive.generation import Selection
from stp_jax._methods.adaptive.strategies.population import Population
from stp_jax._methods.adaptive.strategy import Feedback, Noise
from stp_jax._methods.adaptive.structured import lagrangian, multipliers, slopes
from stp_jax._methods.adaptive.structured import model as models
from stp_jax._methods.adaptive.structured.model import Model, Try
from stp_jax._methods.adaptive.structured.points import Around
from stp_jax._transforms.chains import select, when, when_or_anyway

# A generation moves the multipliers by this share of the classical update.
_MULTIPLIER_RATE = 0.1


class Stepped(NamedTuple):
    """What a step has learned, the batches that it has evaluated, and how far it has reached."""

    memory: Any
    batches: list[Point]
    stepsize: Array


def model_step(
    form: Form, around: Around, model: Model, active: Array, begins: Array, start: Array
) -> tuple[Stepped, Point]:
    """Probes the axes if that is due, and tries one point. Also returns the next iterate.

    If a search `begins`, the step only evaluates the point that the way `start` leads to.
    """
    site, iterate, noisy = around.site, around.origin, around.context.noise.present
    row, active = iterate.evaluation.terms, active & (iterate.value < jnp.inf)
    count, lengths = (
        jnp.where(active, model["probes"], 0),
        slopes.probe_lengths(model["known"], site, row[:-1]),
    )
    words = random_bits.bits(around.context.seed, jnp.arange(len(lengths), dtype=jnp.uint32))
    reach = jnp.where(count == 1, slopes.one_sided(model["known"], site, lengths), lengths)
    ways = slopes.probe_ways(site, reach, random_bits.to_sign(words).astype(float))
    probes = [
        around.evaluated(jax.vmap(around.at)(jnp.diag(way)), count > side)
        for side, way in enumerate(ways)
    ]

    def remodelled(old: Model) -> Model:
        ways = jnp.stack([jnp.diag(jax.vmap(around.way_to)(points.x)) for points in probes])
        changes = jnp.stack(list(map(around.changes, probes)))
        known = slopes.measured({**old["known"], "lengths": lengths}, ways, changes)
        new = lagrangian.after_probes(form, old["lagrangian"], known, site.scales)
        return {**old, "known": known, "lagrangian": new}

    model = when_or_anyway(count > 0, remodelled, model)
    tried = when(active, lambda _: models.next_try(form, model, site, row), Try.blind(form, start))
    x = around.at(tried.way)
    trial = around.evaluated([part[None] for part in x], begins | active)
    end, tried = Point(x, trial.evaluation.at(0)), tried._replace(way=around.way_to(x))
    found = jnp.where(end.value < jnp.inf, end.evaluation.terms[:-1], jnp.nan)

    def learn(before: tuple[Model, Array]) -> tuple[Model, Array]:
        return models.after_try(form, before[0], site, row, tried, found, noisy)

    model, moves = when_or_anyway(active, learn, (model, begins))
    stepped = Stepped(model, [*probes, trial], jnp.linalg.norm(tried.way))
    return stepped, select(moves, end, iterate)


def generation(
    form: Form, around: Around, population: Population, memory: Any, active: Array
) -> Stepped:
    """Ranks points by an augmented Lagrangian. The memory is the population's, and the multipliers.

    The population never leaves `around.origin` as its centre, so only its mean moves.
    """
    context = around.context._replace(noise=Noise())
    lines = population.propose(context, memory[0]).generation
    assert lines is not None
    ends = jnp.stack([lines.steps, -lines.steps], axis=1).reshape(-1, len(lines.mean))
    members = around.evaluated(jax.vmap(around.folded)(lines.mean[None] + ends), active)

    def learn(before: Any) -> Any:
        found, alive = members.evaluation, members.value < jnp.inf
        mean = Evaluation(
            found.value.mean(where=alive), found.terms.mean(axis=0, where=alive[:, None])
        )
        penalties = multipliers.after_probes(form, before[1], mean, found)
        values = jax.vmap(lambda one: multipliers.penalized(form, penalties, one))(found).value
        # Without noise, a population makes no use of its mean's value.
        selection = Selection(lines, Evaluation(jnp.append(jnp.inf, values)), jnp.int32(-1))
        unused: Any = None
        new = population.learn(
            context, before[0], Feedback(unused, unused, unused, unused, selection)
        )
        rate = _MULTIPLIER_RATE / new["size"]
        return new, multipliers.after_step(form, penalties, form.split(mean.terms)[2], rate)

    return Stepped(when(active, learn, memory), [members], jnp.linalg.norm(lines.steps[0]))
