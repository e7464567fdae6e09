import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm.auto

import stp_jax
from tests.support import KEY, bowl

STARTS = np.arange(22, dtype=np.float32).reshape(11, 2)
OPTIONS = {"key": KEY, "optimizer": stp_jax.stp(), "max_steps": 5000, "target": 1e-3}


def single(x0, progress):
    return stp_jax.minimize(bowl, x0, progress=progress, **OPTIONS)


RUNS = {
    "plain": lambda on: single(STARTS[1], on),
    "jit": lambda on: jax.jit(single, static_argnums=1)(STARTS[1], on),
    "vmap": lambda on: jax.vmap(jax.vmap(lambda x: single(x, on)))(STARTS[1:].reshape(2, 5, 2)),
    "no steps": lambda on: single(jnp.full(2, 0.5), on),
    "host": lambda on: stp_jax.minimize(stp_jax.host(bowl), STARTS[1], progress=on, **OPTIONS),
    "chains": lambda on: stp_jax.multistart(bowl, STARTS, progress=on, **OPTIONS),
    "host chains": lambda on: stp_jax.multistart(
        stp_jax.host(bowl), STARTS[:2], progress=on, **OPTIONS
    ),
    "mesh under jit": lambda on: jax.jit(lambda: RUNS["mesh"](on))(),
    "mesh": lambda on: stp_jax.multistart(
        bowl, STARTS, mesh=jax.make_mesh((jax.device_count(),), ("chains",)), progress=on, **OPTIONS
    ),
}


@pytest.fixture
def bars(monkeypatch):
    made = []

    class Noted(tqdm.auto.tqdm):
        def __init__(self, **options):
            super().__init__(**options)
            made.append(self)

    monkeypatch.setattr(tqdm.auto, "tqdm", Noted)
    return made


@pytest.mark.parametrize("how", RUNS)
def test_one_bar_that_ends_and_changes_nothing(how, bars):
    result = jax.block_until_ready(RUNS[how](True))
    np.testing.assert_array_equal(result.params, RUNS[how](False).params)
    [bar] = bars
    assert bar.disable  # As tqdm marks a closed bar.
    if how != "mesh under jit":
        assert bar.n == bar.total == result.num_steps.max()
        assert bar.postfix == f"best={result.value.min():.6g}"


def test_without_a_bar_the_program_holds_no_callback():
    def text(on):
        return jax.jit(single, static_argnums=1).lower(STARTS[1], on).as_text()

    assert "callback" in text(True)
    assert "callback" not in text(False)


def test_without_tqdm_the_error_has_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        single(jnp.ones(7), True)
