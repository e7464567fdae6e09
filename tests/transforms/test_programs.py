"""A compiled program never answers for data that has changed, and keeps none alive."""

import dataclasses
import functools
import gc
import itertools
import threading
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl import flags
from jax.extend.core import Primitive
from jax.interpreters import mlir

import stp_jax
from tests.support import KEY, compilations

OPTIONS = {"key": KEY, "optimizer": stp_jax.stp(), "max_steps": 0}
SETTINGS = {"y": 1.0}
ZEROS, UNIT = np.zeros(2, np.float32), stp_jax.knobs.uniform(0, 1)
SCHEDULED = stp_jax.stp(lambda count: 1.0)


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


def test_the_users_own_programs_are_kept():
    data, users_own = Plain(), jax.jit(jnp.sin)
    users_own(0.0)
    assert value_at_zero(data) == 1
    data.y[0] = 5
    assert value_at_zero(data) == 5
    with compilations() as events:
        users_own(0.0)
    assert not events


def test_an_argument_is_read_again_even_if_a_jitted_function_holds_its_old_copy():
    data = Plain()
    users_own = jax.jit(data)
    assert users_own(0.0) == 1
    data.y[0] = 5
    assert value_at_zero(lambda x, y: x + y[0], data.y) == 5


def reloaded():
    def fun(x):
        return x + 1

    return fun, lambda: setattr(fun, "__code__", (lambda x: x + 5).__code__)


def of_a_flag():
    values = flags.FlagValues()
    flags.DEFINE_float("y", 1.0, "The offset.", flag_values=values)
    values.mark_as_parsed()
    return lambda x: x + values.y, lambda: setattr(values, "y", 5.0)


def of_an_item():
    class Table:
        def __getitem__(self, name):
            return SETTINGS[name]

    table = Table()
    return lambda x: x + table["y"], lambda: SETTINGS.update(y=5.0)


def of_a_cached_helper():
    helper = functools.cache(lambda: SETTINGS["y"])
    return lambda x: x + helper(), lambda: (SETTINGS.update(y=5.0), helper.cache_clear())


def of_an_array(shape, use):
    def make():
        y = np.ones(shape)
        return lambda x: use(x, y), lambda: y.fill(5)

    return make


def in_a_new_jit(x, y):
    return jax.lax.cond(x == 0, jax.jit(lambda x: (x + y).mean()), jnp.sin, x)


def of_a_callback():
    def fun(x):
        y = np.float32(SETTINGS["y"])
        return jax.pure_callback(lambda x: x + y, x, x, vmap_method="sequential")

    return fun, lambda: SETTINGS.update(y=5.0)


def of_a_batching_rule():
    def fun(x):
        y = SETTINGS["y"]
        return jax.custom_batching.sequential_vmap(lambda x: jax.nn.relu(x + y))(x)

    return fun, lambda: SETTINGS.update(y=5.0)


CHANGES = {
    "code": reloaded,
    "flag": of_a_flag,
    "item": of_an_item,
    "cached helper": of_a_cached_helper,
    "number in an array": of_an_array((), lambda x, y: x + y),
    "large array": of_an_array(9999, lambda x, y: (x + y).mean()),
    "small array in a jit": of_an_array(3, in_a_new_jit),
    "large array in a jit": of_an_array(9999, in_a_new_jit),
    "callback": of_a_callback,
    "batching rule": of_a_batching_rule,
}
DRIVERS = {
    "minimize": value_at_zero,
    "vmap": lambda fun: jax.vmap(lambda x: stp_jax.minimize(fun, x, **OPTIONS).value)(ZEROS)[0],
    "multistart": lambda fun: stp_jax.multistart(fun, ZEROS, **OPTIONS).value[0],
    "schedule": lambda fun: stp_jax.minimize(fun, 0.0, **OPTIONS | {"optimizer": SCHEDULED}).value,
    "tune": lambda fun: stp_jax.tune(fun, UNIT, key=KEY, max_evals=1, start=0.0).value,
}


@pytest.mark.parametrize(
    ("change", "driver"),
    [
        *[(change, "minimize") for change in CHANGES],
        *itertools.product(["code", "large array", "callback", "batching rule"], list(DRIVERS)[1:]),
    ],
)
def test_a_change_to_anything_that_is_read_gives_the_new_answer(change, driver, monkeypatch):
    monkeypatch.setitem(SETTINGS, "y", 1.0)
    (fun, make_the_change), value_of = CHANGES[change](), DRIVERS[driver]
    assert value_of(fun) == pytest.approx(1)
    make_the_change()
    assert value_of(fun) == pytest.approx(5)
    with compilations() as events:
        assert value_of(fun) == pytest.approx(5)
    assert not events


def test_new_closures_over_other_data_share_a_program_and_are_traced_once():
    traces = []

    def value_with(y):
        return value_at_zero(lambda x: traces.append(1) or jax.nn.relu(x + y).sum())

    value_with(jnp.ones(2))
    other = jnp.array([2.0, 3.0])
    with compilations() as events:
        assert value_with(other) == 5
    assert (events, traces) == ([], [1, 1])


def test_two_callbacks_are_not_taken_for_one_that_is_called_twice():
    def calling(first, second):
        return lambda x: jax.pure_callback(first, x, x) + jax.pure_callback(second, x, x)

    assert value_at_zero(calling(np.cos, np.cos)) == 2
    assert value_at_zero(calling(np.cos, np.sin)) == 1


def test_threads_that_run_one_program_get_their_own_callbacks():
    together = threading.Barrier(2, timeout=60)

    def value_of(y):
        def simulate(x):
            together.wait()
            return x + np.float32(y)

        return value_at_zero(lambda x: jax.pure_callback(simulate, x, x))

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(value_of, [1, 5])) == [1, 5]


def test_a_derivative_rule_that_has_changed_is_traced_again():
    def step_with(slope):
        @jax.custom_jvp
        def flat(x):
            return 0 * x

        flat.defjvp(lambda primals, tangents: (flat(*primals), slope * tangents[0]))
        opt = stp_jax.stp(1.0, stp_jax.directions.sign_gradient())
        fun = lambda x: flat(x) - jax.lax.stop_gradient(x**2)  # noqa: E731
        return stp_jax.minimize(fun, 0.0, key=KEY, optimizer=opt, max_steps=1).params

    assert [step_with(slope) for slope in (1.0, -1.0, 0.0)] == [1, -1, 0]


def test_a_mask_that_has_changed_is_read_again():
    free = {"a": True, "b": False}
    options = OPTIONS | {"optimizer": stp_jax.stp(mask=lambda _: free), "max_steps": 1}
    for name in ("a", "b"):
        free.update(a=name == "a", b=name == "b")
        end = stp_jax.minimize(lambda p: p["a"] + p["b"], {"a": 0.0, "b": 0.0}, **options)
        assert end.params[name] == end.value == pytest.approx(-1)


@pytest.mark.slow
def test_an_objective_may_use_references():
    scale = jax.new_ref(jnp.float32(2))

    def fun(x):
        total = jax.new_ref(jnp.zeros_like(x))
        total[...] += (x - scale[...]) ** 2
        return total[...].sum()

    for opt in (stp_jax.pstp(2, combine="best"), stp_jax.adaptive(tau=2)):
        options = {"key": KEY, "optimizer": opt, "max_steps": 200}
        for scale[...] in (2.0, 3.0):
            end = stp_jax.minimize(fun, ZEROS, **options)
            np.testing.assert_allclose(end.params, scale[...], atol=0.1)
    np.testing.assert_allclose(stp_jax.multistart(fun, ZEROS, **options).params, 3, atol=0.1)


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


def with_a_derivative(y):
    shifted = jax.custom_jvp(lambda x: x + 1)
    shifted.defjvp(lambda primals, tangents: (shifted(*primals), tangents[0] * y.sum()))
    return shifted


class Calling:
    def __init__(self, y):
        self.y = y

    def __call__(self, x):
        return jax.pure_callback(lambda x: x + np.sum(self.y), x, x, vmap_method="sequential")


@pytest.mark.parametrize("driver", ["minimize", "schedule", "tune"])
@pytest.mark.parametrize(
    "objective",
    [
        lambda y: lambda x: (x + y).sum(),
        lambda y: jax.jit(lambda x: (x + y).sum()),
        with_a_derivative,
        Calling,
    ],
    ids=["closure", "jitted", "derivative", "callback"],
)
def test_the_cache_keeps_no_objective_or_its_data_alive(objective, driver):
    data = jnp.ones(1)
    fun = objective(data)
    assert DRIVERS[driver](fun) == 1
    references = weakref.ref(fun), weakref.ref(data)
    del fun, data
    for _ in range(3):  # Each cache that lets go makes new garbage.
        gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_data_that_a_living_objective_has_let_go_is_dropped_by_its_next_run():
    data = types.SimpleNamespace(y=jnp.ones(1))

    def fun(x):
        return in_a_new_jit(x, data.y)

    assert value_at_zero(fun) == 1
    old, data.y = weakref.ref(data.y), jnp.full(1, 5.0)
    assert value_at_zero(fun) == 5
    for _ in range(3):
        gc.collect()
    assert old() is None


def test_a_primitive_with_settings_of_its_own_is_known_by_its_code():
    shift = Primitive("shift")
    shift.def_abstract_eval(lambda x, by: x)
    mlir.register_lowering(
        shift, mlir.lower_fun(lambda x, by: x + float(by.y[0]), multiple_results=False)
    )

    def fun(x):
        (by := Plain()).y[0] = settings["y"]
        return shift.bind(x, by=by)

    settings = {"y": 1.0}
    assert value_at_zero(fun) == 1
    with compilations() as events:
        assert value_at_zero(fun) == 1
    settings["y"] = 5.0
    assert (events, value_at_zero(fun)) == ([], 5)


@pytest.mark.slow
def test_the_cache_holds_32_programs():
    def compiles(shift):
        with compilations() as events:
            options = {"key": KEY, "optimizer": stp_jax.stp(), "max_steps": 1}
            stp_jax.minimize(lambda x: jnp.sum(x + shift), np.zeros(1, np.float32), **options)
        return bool(events)

    assert all(compiles(shift + 0.125) for shift in range(33))
    assert (compiles(1.125), compiles(0.125)) == (False, True)
