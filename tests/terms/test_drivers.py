"""`Terms` in every driver, across checkpoints, and when they are wrong."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from jax.sharding import AxisType
from scipy import optimize

import stp_jax
from stp_jax import Status, Terms, adaptive, host
from tests.support import KEY, assert_same_bits
from tests.terms.problems import HS71, hs71

X0, OPT = HS71["x0"], adaptive(**HS71["box"])
OPTIONS = {"key": KEY, "optimizer": OPT}


def assert_solved(result):
    np.testing.assert_allclose(result.value, HS71["least"], atol=1e-3)
    assert np.all(result.status != Status.INFEASIBLE)


@pytest.mark.slow
def test_compiled_host_and_ask_tell_make_one_run_and_go_on_from_a_pickle(x64):
    whole = stp_jax.minimize(hs71, X0, **OPTIONS, max_evals=60)
    search = stp_jax.AskTell(OPT, X0, key=KEY)
    while search.num_evals < whole.num_evals:
        points = search.ask()
        search = pickle.loads(pickle.dumps(search))
        search.tell(jax.vmap(hs71)(points) if search.num_evals % 2 else list(map(hs71, points)))
    assert_solved(whole)
    np.testing.assert_allclose(search.params, whole.params, rtol=1e-6)
    for fun in (hs71, host(hs71)):
        part = pickle.loads(pickle.dumps(stp_jax.minimize(fun, X0, **OPTIONS, max_evals=17)))
        rest = stp_jax.minimize(fun, part.params, **OPTIONS, state=part.state, max_evals=60)
        assert part.num_evals <= 17 < rest.num_evals == whole.num_evals
        np.testing.assert_allclose(rest.params, whole.params, rtol=1e-6)


@pytest.mark.slow
def test_orbax_resumes_a_changing_objective_bit_for_bit(tmp_path):
    step = jax.jit(lambda pair: OPT.update(KEY, *pair, hs71))
    x0 = jnp.asarray(X0, float)
    start = x0, OPT.init(x0, like=jax.eval_shape(hs71, x0))
    pair = step(step(start))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", pair)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", start)
    for _ in range(20):
        pair, restored = step(pair), step(restored)
    assert_same_bits(restored, pair)
    np.testing.assert_allclose(pair[1].value, HS71["least"], atol=1e-3)


@pytest.mark.slow
def test_an_exception_loses_no_evaluation(x64):
    calls = []

    def flaky(x):
        calls.append(x)
        if len(calls) == 13:
            raise ConnectionError
        return hs71(x)

    with pytest.raises(ConnectionError) as caught:
        stp_jax.minimize(host(flaky), X0, **OPTIONS, max_evals=60)
    part = caught.value.stp_result
    rest = stp_jax.minimize(host(flaky), part.params, **OPTIONS, state=part.state, max_evals=60)
    assert (part.num_evals, rest.num_evals) == (12, len(calls) - 1)
    assert_same_bits(rest.params, stp_jax.minimize(host(hs71), X0, **OPTIONS, max_evals=60).params)


@pytest.mark.slow
def test_a_host_objective_may_fail_with_a_plain_nan_even_at_the_start(x64):
    calls = []

    def failing(x):
        calls.append(x)
        return np.nan if len(calls) < 4 or len(calls) % 11 == 0 else hs71(x)

    result = stp_jax.minimize(host(failing), X0, **OPTIONS, max_evals=600)
    assert_solved(result)
    assert result.num_evals == len(calls)


def test_ask_tell_goes_on_from_its_best_point_under_other_bounds(x64):
    search = stp_jax.AskTell(OPT, X0, key=KEY)
    for limit, lower in [(30, 1.2), (150, 1.2)]:
        while search.num_evals < limit:
            search.tell(list(map(hs71, search.ask())))
        search = stp_jax.AskTell(adaptive(lower=lower, upper=5.0), X0, key=KEY, state=search.state)
    truth = optimize.minimize(
        lambda x: hs71(x).value, X0, bounds=[(1.2, 5)] * 4, constraints=SCIPY["dicts"]
    )
    np.testing.assert_allclose(search.value, truth.fun, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [None, AxisType.Auto, AxisType.Explicit])
def test_chains(kind):
    mesh = kind and jax.make_mesh((min(jax.device_count(), 4),), ("a",), axis_types=(kind,))
    starts = X0 + np.linspace(0, 0.3, 6)[:, None] * [1, -1, -2, 1]
    assert_solved(stp_jax.multistart(hs71, starts, **OPTIONS, mesh=mesh, max_evals=100))


@pytest.mark.slow
@pytest.mark.eight_devices
def test_probes_on_a_mesh_under_jit():
    opt = adaptive(tau=2, **HS71["box"], mesh=jax.make_mesh((4,), ("a",)))
    assert_solved(
        jax.jit(lambda x: stp_jax.minimize(hs71, x, key=KEY, optimizer=opt, max_evals=100))(X0)
    )


SCIPY = {
    "dicts": [
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
        {"type": "eq", "fun": lambda x: x @ x - 40},
    ],
    "nonlinear": optimize.NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40]),
    "linear": optimize.LinearConstraint([[1, 1, 1, 1], [1, -1, 0, 0]], [12, -np.inf], [12, -1]),
}


def with_scipy(constraints, method=stp_jax.scipy_method, **options):
    more = {"bounds": [(1, 5)] * 4, "constraints": constraints, "options": options}
    return optimize.minimize(lambda x: hs71(x).value, X0, method=method, **more)


@pytest.mark.slow
@pytest.mark.parametrize("form", SCIPY)
def test_scipys_three_forms(form):
    found, truth = with_scipy(SCIPY[form]), with_scipy(SCIPY[form], "SLSQP", ftol=1e-10)
    assert found.success
    assert found.maxcv <= 1e-8
    np.testing.assert_allclose(found.fun, truth.fun, atol=1e-6)


@pytest.mark.slow
def test_scipy_has_no_success_without_a_feasible_point():
    found = with_scipy(
        optimize.LinearConstraint([[1, 1, 1, 1], [1, 0, 0, 0]], [21, -np.inf], [21, 9]), maxfev=200
    )
    assert (found.success, found.status, found.maxcv) == (False, 5, pytest.approx(1))


@pytest.mark.parametrize("wrap", [iter, lambda each: dict(enumerate(each)).values()])
def test_scipy_takes_any_iterable_an_equality_to_keep_and_a_huge_limit(wrap):
    constraints = wrap([optimize.LinearConstraint([1, 1], 1, 1, keep_feasible=True)])
    options = {"method": stp_jax.scipy_method, "options": {"maxfev": 10**10}}
    found = optimize.minimize(lambda x: x @ x, [0, 0], constraints=constraints, **options)
    np.testing.assert_allclose(found.x, [0.5, 0.5], atol=1e-6)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"type": "le", "fun": sum}, '"eq" or "ineq"'),
        ([sum], "must hold dicts"),
        (optimize.LinearConstraint([1, 1], 0, 1), "a column for each"),
        (optimize.NonlinearConstraint(sum, 0, 1, keep_feasible=True), "keep_feasible"),
        (optimize.NonlinearConstraint(lambda x: x, [0, 0], 1), "one for each"),
    ],
)
def test_wrong_constraints_for_scipy(constraints, message):
    with pytest.raises((TypeError, ValueError), match=message):
        with_scipy(constraints)


def test_terms_that_change_their_size_are_refused_and_nothing_is_lost(x64):
    search = stp_jax.AskTell(OPT, X0, key=KEY)
    search.tell([hs71(search.ask()[0])])
    points = search.ask()
    for wrong in (Terms(1.0, inequalities=[0, 0], equalities=0), 1.0):
        with pytest.raises(ValueError, match="began with 1 inequalities and 1 equalities"):
            search.tell([*map(hs71, points[1:]), wrong])
    with pytest.raises(ValueError, match="leading axis"):
        search.tell(hs71(points[0]))
    search.tell(list(map(hs71, points)))
    assert search.num_evals == 5


def test_a_state_that_has_not_seen_the_constraints_names_the_cure():
    with pytest.raises(ValueError, match=r"like=jax.eval_shape"):
        OPT.update(KEY, X0, OPT.init(X0), hs71)
    with pytest.raises(ValueError, match="not both"):
        OPT.init(X0, value=hs71(X0), like=hs71(X0))


@pytest.mark.parametrize("wrap", [lambda fun: fun, host])
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda x: Terms(inequalities=x < 1), "that is a - b"),
        (lambda x: Terms(residuals=1j * np.ones(2)), "must be real"),
        (lambda x: Terms(x, equalities=x), "value is shape"),
        (lambda x: Terms(equalities=x, tolerance=-1.0), "0 or more"),
        (lambda x: Terms(equalities=x, tolerance=np.ones(4)), "tolerance is shape"),
    ],
)
def test_wrong_terms(wrap, terms, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stp_jax.minimize(wrap(terms), X0, key=KEY)
