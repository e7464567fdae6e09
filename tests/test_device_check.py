"""`python -m examples.gpu` keeps every result, and its checks can fail. CI also runs all of it."""

import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from examples.gpu import command, promises, runner, timing
from examples.gpu.runner import Finding

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_a_case_that_raises_dies_or_hangs_takes_no_other_along():
    cases = {
        "raises": functools.partial(int, "one"),
        "dies": functools.partial(os._exit, 3),
        "dies when timed": functools.partial(functools.partial, os._exit, 4),
        "hangs": functools.partial(time.sleep, 600),
        "is timed": functools.partial(functools.partial, Finding, "Timed."),
        "passes": functools.partial(Finding, "Fine."),
    }
    found = dict(runner.findings(cases, at_once=5, timeout=4))
    assert {name: (finding.status, finding.summary[:31]) for name, finding in found.items()} == {
        "raises": ("failed", "ValueError: invalid literal for"),
        "dies": ("failed", "Its process died with code 3."),
        "dies when timed": ("failed", "Its process died with code 4."),
        "hangs": ("failed", "It took more than 4 s. Raise --"),
        "is timed": ("passed", "Timed."),
        "passes": ("passed", "Fine."),
    }
    assert list(found).index("is timed") > list(found).index("hangs")


@pytest.mark.slow
def test_a_failure_is_saved_and_sets_the_exit_status(tmp_path, monkeypatch, capsys):
    cases = {"bad": functools.partial(int, "one"), "good": functools.partial(Finding, "Fine.")}
    monkeypatch.setattr(command, "all_cases", lambda quick: cases)
    assert command.main(["--quick", "--output", str(tmp_path / "new/all.json")]) == 1
    saved = json.loads((tmp_path / "new/all.json").read_text())["cases"]
    assert [saved[name]["status"] for name in cases] == ["failed", "passed"]
    assert "Traceback" in saved["bad"]["figures"]["traceback"]
    assert "2 passed, 1 failed, 0 skipped" in capsys.readouterr().out


@pytest.mark.slow
def test_it_needs_only_flax_beside_the_library(tmp_path):
    absent = "sklearn", "tqdm", "matplotlib", "pandas", "evosax", "optuna", "equinox", "pytest"
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys\nsys.modules.update(dict.fromkeys({absent}))"
    )
    cases = {"promises/stp", "spiking", "network/layers-float32/pstp-best", "step/stp"}
    words = [sys.executable, "-m", "examples.gpu", "--quick", "--output", tmp_path / "out", *cases]
    subprocess.run(words, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(tmp_path)}, check=True)
    saved = json.loads((tmp_path / "out").read_text())["cases"]
    statuses = {name: result["status"] for name, result in saved.items()}
    assert statuses == dict.fromkeys({"machine", *cases}, "passed") | {"spiking": "skipped"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["netwrok"], "no case begins with 'netwrok'"),
        (["--workers", "0"], "--workers must be above 0"),
        (["--timeout", "nan"], "--timeout must be above 0"),
        (["--output", str(ROOT)], "--output cannot be written"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(words, message, capsys):
    with pytest.raises(SystemExit):
        command.main(words)
    assert message in capsys.readouterr().err


def test_every_timing_has_a_modelled_figure():
    timed = {name for name in command.all_cases(False) if name.startswith(("network", "step"))}
    assert timed <= set(json.loads(timing.MODELLED.read_text()))


class Unrepeatable(promises.Setup):
    """Like a sum that a device adds up in any order, but with far larger errors."""

    def loss(self, params, *args):
        draw = lambda _: np.float32(np.random.default_rng().normal())  # noqa: E731
        error = jax.pure_callback(draw, jnp.float32(0), params["hidden"], vmap_method="sequential")
        return super().loss(params, *args) + 50 * error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setup", "broken"),
    [
        (promises.Setup(stp_jax.baselines.rgf(3.0), 4), "never_worse"),
        (Unrepeatable(stp_jax.stp(0.1), 4), "a_resumed_run_has_the_same_bits"),
    ],
)
def test_a_broken_promise_is_reported_and_the_others_are_checked(setup, broken, monkeypatch):
    monkeypatch.setitem(promises.SETUPS, "faulty", setup)
    found = promises.checked("faulty")
    assert (found.status, found.figures[broken], found.figures["one_trace"]) == ("failed", 0, 1)


def test_a_rise_in_memory_is_measured_below_an_earlier_peak():
    peak, held = [0], []

    def memory_stats():
        in_use = sum(array.nbytes for array in jax.live_arrays())
        peak[0] = max(peak[0], in_use)
        return {"bytes_in_use": in_use, "peak_bytes_in_use": peak[0]}

    def hold(megabytes):
        held.append(jnp.zeros((megabytes, 2**18), jnp.float32))
        memory_stats()
        held.clear()

    hold(40)
    rise = timing.peak_rise(lambda: hold(3), SimpleNamespace(memory_stats=memory_stats))
    assert rise == pytest.approx(3 * 2**20, rel=0.01)
