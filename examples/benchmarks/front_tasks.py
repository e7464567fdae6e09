"""Problems with two or three objectives, all to be minimized: public ones, and real models."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn import ensemble, svm

from examples.benchmarks.trainings import data
from stp_jax.knobs import integer, log_uniform, uniform


class Task(NamedTuple):
    """A function from a dict of settings to the objectives, and the space of the settings."""

    fun: Callable[[dict[str, Any]], Sequence[float]]
    space: dict[str, Any]


def in_a_box(fun: Callable[[np.ndarray], Any], lower: Any, upper: Any, size: int) -> Task:
    ends = zip(np.broadcast_to(lower, size), np.broadcast_to(upper, size), strict=True)
    space = {f"x{i}": uniform(float(low), float(high)) for i, (low, high) in enumerate(ends)}
    return Task(lambda s: list(map(float, fun(np.array([s[name] for name in space])))), space)


def zdt(number: int, x: np.ndarray) -> Any:
    """By Zitzler, Deb and Thiele. The fronts are convex, concave and broken, in that order."""
    g = 1 + 9 * x[1:].mean()
    share = x[0] / g
    bend = {1: share**0.5, 2: share**2, 3: share**0.5 + share * np.sin(10 * np.pi * x[0])}
    return x[0], g * (1 - bend[number])


def dtlz2(x: np.ndarray) -> Any:
    """By Deb, Thiele, Laumanns and Zitzler. The minimum is moved off the first trial."""
    (a, b), radius = x[:2] * np.pi / 2, 1 + np.sum((x[2:] - [0.2, 0.75, 0.35]) ** 2)
    return radius * np.array([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)])


def fonseca_fleming(x: np.ndarray) -> Any:
    return [1 - np.exp(-np.sum((x - sign / len(x) ** 0.5) ** 2)) for sign in (1, -1)]


def kursawe(x: np.ndarray) -> Any:
    first = -10 * np.exp(-0.2 * np.hypot(x[:-1], x[1:])).sum()
    return first, np.sum(abs(x) ** 0.8 + 5 * np.sin(x**3))


def truss(x: np.ndarray) -> Any:
    """The volume and the displacement of a truss of four bars, by Stadler and Dauer."""
    root = 2**0.5
    return 200 * x @ [2, root, root, 1], 0.01 * np.sum([2, 2 * root, -2 * root, 2] / x)


def viennet(x: np.ndarray) -> Any:
    (a, b), square = x, x @ x
    second = (3 * a - 2 * b + 4) ** 2 / 8 + (a - b + 1) ** 2 / 27 + 15
    return square / 2 + np.sin(square), second, 1 / (square + 1) - 1.1 * np.exp(-square)


def forest(settings: dict[str, Any]) -> Any:
    """The error rate on digits, and the decimal logarithm of the number of nodes."""
    x, y, held, truth = data("digits", 300)
    model = ensemble.RandomForestClassifier(random_state=0, **settings).fit(x, y)
    nodes = sum(tree.tree_.node_count for tree in model.estimators_)
    return float(np.mean(model.predict(held) != truth)), float(np.log10(nodes))


def regression(settings: dict[str, Any]) -> Any:
    """The squared error on the diabetes data, and the number of support vectors."""
    x, y, held, truth = data("diabetes", 220)
    model = svm.SVR(**settings).fit(x, y)
    return float(np.mean((model.predict(held) - truth) ** 2)), len(model.support_)


def boosting(settings: dict[str, Any]) -> Any:
    """The squared error on the diabetes data, and the number of nodes."""
    x, y, held, truth = data("diabetes", 220)
    model = ensemble.GradientBoostingRegressor(random_state=0, **settings).fit(x, y)
    nodes = sum(tree.tree_.node_count for tree in model.estimators_.ravel())
    return float(np.mean((model.predict(held) - truth) ** 2)), nodes


TREES = {
    "n_estimators": integer(1, 30, log=True),
    "max_depth": integer(1, 10),
    "min_samples_leaf": integer(1, 30, log=True),
    "max_features": uniform(0.05, 1.0),
}
# The constants of the search were chosen on these,
DEVELOPMENT = {
    "ZDT1": in_a_box(functools.partial(zdt, 1), 0, 1, 5),
    "ZDT3": in_a_box(functools.partial(zdt, 3), 0, 1, 4),
    "Kursawe": in_a_box(kursawe, -5, 4, 3),
    "DTLZ2": in_a_box(dtlz2, 0, 1, 5),
    "SVR": Task(
        regression,
        {"C": log_uniform(0.01, 100), "gamma": log_uniform(1e-4, 10), "epsilon": uniform(0, 1.5)},
    ),
}
# and not on these.
HELD_OUT = {
    "ZDT2": in_a_box(functools.partial(zdt, 2), 0, 1, 5),
    "Fonseca–Fleming": in_a_box(fonseca_fleming, -1.5, 2.5, 4),
    "Four-bar truss": in_a_box(truss, [1, 2**0.5, 2**0.5, 1], 3, 4),
    "Viennet": in_a_box(viennet, -3, 2.5, 2),
    "Random forest": Task(forest, TREES),
    "Gradient boosting": Task(boosting, TREES | {"learning_rate": log_uniform(0.01, 1)}),
}
TASKS = DEVELOPMENT | HELD_OUT
