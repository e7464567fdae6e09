"""The terms of one evaluation as a row of numbers, and the order of points under constraints."""

import dataclasses
import re
import reprlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.vectors import safe_norm
from stp_jax._evaluation.points import Evaluation, Point, keep_best, nan_as_worst
from stp_jax._evaluation.terms import KINDS, Terms
from stp_jax._transforms.chains import select
from stp_jax._transforms.devices import row, unsharded

# An inequality of −inf counts as this, so that it is met and has a slope of 0.
_INACTIVE = -1e18


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """How many terms of each kind a run keeps. Residuals that it does not keep are added up.

    A row holds the value, the residuals, the inequalities, the equalities and the tolerance. A run
    that keeps no terms has no rows. The methods take JAX and NumPy arrays alike.
    """

    residuals: int = 0
    inequalities: int = 0
    equalities: int = 0

    @staticmethod
    def of(output: Any) -> "Form":
        """The form of an objective's output, once it has been read."""
        is_terms = isinstance(output, Terms)
        return Form(*(getattr(output, kind).size for kind in KINDS if is_terms))

    @staticmethod
    def kept_in(memory: Mapping[str, Any]) -> "Form":
        """The form of the terms that a state's memory keeps."""
        names = (re.fullmatch(r"terms_r(\d+)_i(\d+)_e(\d+)", name) for name in memory)
        return next((Form(*map(int, found.groups())) for found in names if found), Form())

    @property
    def name(self) -> str:
        """The row's key in a state. As a dict key, the form is known while tracing."""
        return f"terms_r{self.residuals}_i{self.inequalities}_e{self.equalities}"

    @property
    def constraints(self) -> int:
        """The number of inequalities and equalities."""
        return self.inequalities + self.equalities

    @property
    def size(self) -> int:
        """The number of terms, with the value. A row has one number more."""
        return 1 + self.residuals + self.constraints

    @property
    def is_equality(self) -> np.ndarray:
        """For each constraint, whether it is an equality."""
        return np.arange(self.constraints) >= self.inequalities

    def __bool__(self) -> bool:
        return self.size > 1

    def __str__(self) -> str:
        counts = [f"{getattr(self, kind)} {kind}" for kind in KINDS if getattr(self, kind)]
        return " and ".join(counts) or "no constraints"

    def split(self, terms: Any) -> tuple[Any, Any, Any]:
        """The value, the residuals and the constraints, from along the first axis."""
        return terms[0], terms[1 : 1 + self.residuals], terms[1 + self.residuals : self.size]

    def named(self, flags: Any) -> str:
        """The terms of a row that are flagged, for a message."""
        value, residuals, constraints = self.split(flags)
        kinds = zip(KINDS, (residuals, *np.split(constraints, [self.inequalities])), strict=True)
        names = [f"{k} {reprlib.repr(np.flatnonzero(v).tolist())}" for k, v in kinds if v.any()]
        return " and ".join(["the value"] * bool(value) + names) or "the sum of the squares"

    def check(self, source: str, output: Any) -> None:
        """Refuses an output of another form."""
        found = Form.of(output)
        if dataclasses.replace(found, residuals=self.residuals and found.residuals) != self:
            raise ValueError(
                f"{source} {found}, but the run began with {self}. Terms must keep their sizes. "
                "In a loop of your own, show them to init: init(params, value=fun(params)), or "
                "on a changing objective init(params, like=jax.eval_shape(fun, params, batch))."
            )

    def packed(self, source: str, output: Any, tolerance: float) -> Any:
        """The row of an output that has been read, or its one number if the run keeps no terms."""
        self.check(source, output)
        if not isinstance(output, Terms):
            return output
        xp: Any = np if isinstance(output.residuals, np.ndarray) else jnp
        value = output.value + (0.0 if self.residuals else xp.sum(output.residuals**2))
        if not self:
            return value
        tolerance = tolerance if output.tolerance is None else output.tolerance
        inequalities = xp.where(output.inequalities == -np.inf, _INACTIVE, output.inequalities)
        kinds = output.residuals[: self.residuals], inequalities
        parts = [xp.atleast_1d(v) for v in (value, *kinds, output.equalities, tolerance)]
        return xp.concatenate(parts if xp is np else list(map(unsharded, parts)))

    def evaluation(self, packed: Array) -> Evaluation:
        """The evaluation of a point, from what `packed` gave."""
        if not self:
            return Evaluation(packed)
        value, residuals, constraints = self.split(packed)
        value = jnp.where(jnp.isfinite(constraints).all(), value + jnp.sum(residuals**2), jnp.nan)
        return Evaluation(value, packed)

    def unpacked(self, packed: np.ndarray) -> Any:
        """The reverse of `packed`."""
        if not self:
            return float(packed)
        value, residuals, constraints = self.split(packed)
        kinds = residuals, *np.split(constraints, [self.inequalities])
        return Terms(value, **dict(zip(KINDS, kinds, strict=True)), tolerance=packed[-1])

    def unknown(self) -> Evaluation:
        """The evaluation of a point that has had none."""
        terms = jnp.full(self.size + 1, jnp.inf, float) if self else None
        return Evaluation(jnp.array(jnp.inf, float), terms)

    def violations(self, constraints: Array) -> Array:
        """By how much each constraint is off, with its sign."""
        return jnp.where(self.is_equality, constraints, jnp.maximum(constraints, 0))

    def is_feasible(self, terms: Any) -> Any:
        """Whether a row's constraints hold within its tolerance."""
        constraints, tolerance = self.split(terms)[2], terms[-1]
        not_below = (constraints >= -tolerance) | ~self.is_equality
        return ((constraints <= tolerance) & not_below).all()

    def infeasibility(self, found: Evaluation) -> Array:
        """0 if the point is feasible, +inf if it has failed, and else its violations' norm."""
        if not self:
            return jnp.where(found.value < jnp.inf, 0.0, jnp.inf)
        violations = self.violations(self.split(found.terms)[2])
        norm = jnp.where(self.is_feasible(found.terms), 0, safe_norm(violations, axis=0))
        return jnp.where(found.value < jnp.inf, norm, jnp.inf)

    def best(self, best: Point, points: Point) -> Point:
        """The best of a point and a batch of others. The first wins a tie."""
        violations = jax.vmap(self.infeasibility)(points.evaluation)
        values = jnp.where(violations == violations.min(), nan_as_worst(points.value), jnp.inf)
        index = jnp.argmin(values).astype(jnp.int32)
        return self.better(best, jax.tree.map(lambda leaf: row(leaf, index), points))

    def better(self, best: Point, other: Point) -> Point:
        """The better of two points. The first wins a tie."""
        if not self:
            return keep_best(best, other)
        old, new = self.infeasibility(best.evaluation), self.infeasibility(other.evaluation)
        wins = (new < old) | ((new == old) & (other.value < nan_as_worst(best.value)))
        return select(wins, other, best)
