"""A compiled program never answers for data that has changed, and keeps none alive."""

import dataclasses
import functools
import gc
import threading
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from tests.support import KEY, compilations

OPTIONS = {"key": KEY, "optimizer": stp_jax.stp(), "max_steps": 0}
SETTINGS = {"y": 1.0}


def value_at_zero(fun, *args):
    return float(stp_jax.minimize(fun, jnp.zeros(()), args=args, **OPTIONS).value)


def of_field(x, data):
    return x + jnp.sum(jnp.asarray(data.y))


def of_global(x):
    return x + SETTINGS["y"]


class Plain:
    def __init__(self):
        self.y = np.ones(1)

    def __call__(self, x):
        return of_field(x, self)

    def method(self, x):
        return of_field(x, self)


class Slotted:
    __slots__ = ("y",)

    def __init__(self):
        self.y = np.ones(1)


class Locked(Plain):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


@dataclasses.dataclass(frozen=True, eq=False)
class Frozen:
    y: np.ndarray = dataclasses.field(default_factory=lambda: np.ones(1))


HOLDERS = [lambda: types.SimpleNamespace(y=np.ones(1)), Plain, Slotted, Locked, Frozen]


@pytest.mark.parametrize("make", HOLDERS)
def test_an_argument_that_has_changed_is_read_again(make):
    data = make()
    assert value_at_zero(of_field, data) == 1
    data.y[0] = 3
    assert value_at_zero(of_field, data) == 3
    object.__setattr__(data, "y", 5.0)
    assert value_at_zero(of_field, data) == 5


@pytest.mark.parametrize(
    "objective",
    [
        lambda data: data,
        lambda data: data.method,
        lambda data: functools.partial(of_field, data=data),
        lambda data: lambda x: of_field(x, data),
    ],
)
def test_an_objective_that_has_changed_is_traced_again_and_only_then(objective):
    data = Plain()
    fun = objective(data)
    assert value_at_zero(fun) == 1
    data.y = np.full(1, 5.0)
    assert value_at_zero(fun) == 5
    with compilations() as events:
        assert value_at_zero(fun) == 5
    assert not events


def test_an_array_that_changed_in_place_is_read_again_whoever_holds_its_old_copy():
    data = Plain()
    users_own = jax.jit(data)
    users_own(0.0)
    assert value_at_zero(data) == 1
    data.y[0] = 5
    assert value_at_zero(lambda x, y: x + y[0], data.y) == 5
    assert value_at_zero(lambda x: of_field(x, data)) == 5


def test_a_global_that_has_changed_is_read_again(monkeypatch):
    assert value_at_zero(of_global) == 1
    monkeypatch.setitem(SETTINGS, "y", 5.0)
    assert value_at_zero(of_global) == 5


def test_a_rule_that_has_changed_is_traced_again_for_host_too():
    class Set(stp_jax.stepsizes.Rule):
        length = 1.0

        def stepsize(self, memory, line):
            return self.length

    rule = Set()
    for rule.length in (1.0, 5.0):
        opt = stp_jax.stp(rule)
        result = stp_jax.minimize(stp_jax.host(np.sum), [0.0], key=KEY, optimizer=opt, max_steps=1)
        assert result.value == pytest.approx(-rule.length)


def test_values_that_are_equal_but_not_alike_share_no_program():
    values = [value_at_zero(of_text, constant) for constant in (1, True)]
    assert values == [len("1"), len("True")]


def of_text(x, constant):
    return x + len(str(constant))


@pytest.mark.parametrize("make", HOLDERS)
def test_the_cache_keeps_no_argument_alive(make):
    data = make()
    value_at_zero(of_field, data)
    array = weakref.ref(data.y)
    del data
    gc.collect()
    assert array() is None
