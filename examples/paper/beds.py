"""The three test beds. The paper describes its own without listing them, so these are ours."""

from stp_jax import problems

Instance = tuple[str, int]

# Where local descent from the standard start ends above the global minimum. The paper's f* is a
# local minimum's value, so these stand in for it.
_LOCAL_MINIMA = {
    ("freudenstein_roth", 2): 48.98425367924,
    ("trigonometric", 10): 2.7950561218746e-5,
    ("trigonometric", 20): 1.3492270337281e-6,
    ("trigonometric", 50): 2.2367992608812e-7,
}


def load(name: str, n: int | None = None) -> problems.Problem:
    """A problem whose `f_min` is the value that descent from its start can reach."""
    problem = problems.mgh(name, n)
    return problem._replace(f_min=_LOCAL_MINIMA.get((name, len(problem.x0)), problem.f_min))


def _instances(*fixed: str, **sizes: list[int]) -> list[Instance]:
    return [(name, len(problems.mgh(name).x0)) for name in fixed] + [
        (name, n) for name in sizes for n in sizes[name]
    ]


# All 35 problems, with the free n mostly 10, 50 or 100, as in the paper.
NONCONVEX = _instances(
    *problems.mgh_names()[:20],
    extended_rosenbrock=[100],
    extended_powell_singular=[100],
    penalty_1=[50],
    penalty_2=[10],
    variably_dimensioned=[50],
    trigonometric=[10],
    brown_almost_linear=[10],
    discrete_boundary_value=[10],
    discrete_integral_equation=[50],
    broyden_tridiagonal=[100],
    broyden_banded=[50],
    linear_full_rank=[100],
    linear_rank_1=[10],
    linear_rank_1_zero=[50],
    chebyquad=[10],
)

# The paper's "convex" problems are those with one minimum. Most are not convex.
CONVEX = _instances(
    *("rosenbrock", "brown_badly_scaled", "beale", "jennrich_sampson", "helical_valley"),
    *("gaussian", "powell_singular", "wood", "brown_dennis"),
    watson=[6, 9],
    extended_rosenbrock=[4, 10, 20, 50, 100],
    extended_powell_singular=[8, 12, 20, 100],
    penalty_1=[4, 10, 20, 50],
    variably_dimensioned=[4, 10, 20, 50],
    discrete_boundary_value=[4, 10, 20, 50],
    discrete_integral_equation=[4, 10, 20, 50],
    linear_full_rank=[10, 20, 50, 100],
)

FIRST_ORDER = NONCONVEX + _instances(
    watson=[6],
    extended_rosenbrock=[10, 50],
    extended_powell_singular=[12, 20],
    penalty_1=[10],
    penalty_2=[4, 50],
    variably_dimensioned=[10],
    trigonometric=[50],
    brown_almost_linear=[50],
    discrete_boundary_value=[50],
    discrete_integral_equation=[10],
    broyden_tridiagonal=[10],
    broyden_banded=[10],
    linear_full_rank=[10],
    linear_rank_1=[50],
    linear_rank_1_zero=[10],
    chebyquad=[8],
)
