"""Checks and times stp_jax on the device that JAX finds. It installs and downloads nothing."""

import argparse
import functools
import importlib.util
import json
import os
import sys
import textwrap
import time
from collections import Counter
from pathlib import Path
from typing import Any

import jax

import stp_jax
from examples.gpu import cases, promises, runner, solution, timing
from examples.gpu.runner import Case, Finding

# The spiking network's evaluations, its mean test accuracy in six such trainings on a CPU, and the
# least that passes: four standard deviations lower, since rounding alone changes a run's path.
_SPIKING, _QUICK_SPIKING = (30_000, 0.936, 0.91), (3_600, 0.832, 0.73)
# The device's memory that a case may need while it compiles.
_BYTES_A_CASE = 4 * 10**9


def machine() -> Finding:
    device = jax.devices()[0]
    figures = {
        "platform": device.platform,
        "device": device.device_kind,
        "memory_bytes": (device.memory_stats() or {}).get("bytes_limit"),
        "matmul_precision": str(jax.config.jax_default_matmul_precision or "default"),
        "jax": jax.__version__,
        "stp_jax": stp_jax.__version__,
    }
    summary = "stp_jax {stp_jax}, JAX {jax}, {device}, {matmul_precision} matmul precision."
    return Finding(summary.format(**figures), figures)


def spiking_network(quick: bool) -> Finding:
    """The demo's three chains of `adaptive`. The best on the validation set is scored."""
    if importlib.util.find_spec("sklearn") is None:
        return Finding("The digits come with scikit-learn, which is missing.", status="skipped")
    from examples.models import spiking

    (evals, on_a_cpu, least), began = _QUICK_SPIKING if quick else _SPIKING, time.perf_counter()
    *_, last = spiking.training(spiking.untuned, jax.numpy.zeros(1), evals)
    accuracy = spiking.accuracy_on_the_test_set(last.params, last.accuracies.argmax())
    return Finding(
        f"{accuracy:.1%} of the test digits are right after {evals:,} evaluations. A CPU reaches "
        f"{on_a_cpu:.1%}, and {least:.1%} passes.",
        {"accuracy": accuracy, "on_a_cpu": on_a_cpu, "seconds": time.perf_counter() - began},
        "passed" if accuracy >= least else "failed",
    )


def all_cases(quick: bool) -> dict[str, Case]:
    """The cases by name, with the checks before the timings."""
    networks = [f"network/{name}/{opt}" for name in cases.NETWORKS for opt in cases.OPTIMIZERS]
    steps = [f"step/{name}" for name in cases.SMALL]
    return {
        **{f"promises/{n}": functools.partial(promises.checked, n) for n in promises.SETUPS},
        "spiking": functools.partial(spiking_network, quick),
        **{name: functools.partial(timing.network, name, quick) for name in networks},
        **{name: functools.partial(timing.small_step, name, quick) for name in steps},
        **{f"solution/{n}": functools.partial(solution.timed, n, quick) for n in solution.NAMES},
    }


def cases_at_once(found: dict[str, Any]) -> int:
    """As many as the cores and the device's memory have room for. A TPU serves one process."""
    cores, memory = os.cpu_count() or 1, found["memory_bytes"] or 8 * _BYTES_A_CASE
    return 1 if found["platform"] == "tpu" else max(min(cores, memory // _BYTES_A_CASE), 1)


def arguments(argv: list[str] | None) -> argparse.Namespace:
    names = list(all_cases(quick=True))
    parser = argparse.ArgumentParser(
        "python -m examples.gpu", description=__doc__, epilog=f"The cases: {', '.join(names)}."
    )
    parser.add_argument("only", nargs="*", help="run only the cases whose names begin like this")
    parser.add_argument("--quick", action="store_true", help="use sizes that suit a CPU")
    parser.add_argument(
        "--output", type=Path, default=Path("results/gpu.json"), help="default: %(default)s"
    )
    parser.add_argument("--workers", type=int, help="how many cases may compile at once")
    parser.add_argument(
        "--timeout", type=float, default=360, help="a case's seconds, default: %(default)s"
    )
    options = parser.parse_intermixed_args(argv)
    for prefix in options.only:
        if not any(name.startswith(prefix) for name in names):
            parser.error(f"no case begins with {prefix!r}. The cases: {', '.join(names)}.")
    for name in ("workers", "timeout"):
        if getattr(options, name) is not None and not 0 < getattr(options, name) < 10**6:
            parser.error(f"--{name} must be above 0 and below a million.")
    try:
        options.output.parent.mkdir(parents=True, exist_ok=True)
        options.output.open("a").close()
    except OSError as error:
        parser.error(f"--output cannot be written, so name another file: {error}")
    return options


def main(argv: list[str] | None = None) -> int:
    """Prints and saves each finding as it comes. Returns 1 if a case has failed, and else 0."""
    options, began, results = arguments(argv), time.monotonic(), {}
    # By default each process would take three quarters of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    def run(chosen: dict[str, Case], at_once: int) -> None:
        for name, found in runner.findings(chosen, at_once, options.timeout):
            results[name] = found._asdict() | {"at_second": round(time.monotonic() - began)}
            report = {"quick": options.quick, "cases": results}
            options.output.write_text(json.dumps(report, indent=1) + "\n")
            print(f"{name}: {found.status}\n{textwrap.indent(found.summary, '    ')}", flush=True)

    run({"machine": machine}, 1)
    if results["machine"]["status"] == "passed":
        found, prefixes = results["machine"]["figures"], tuple(options.only or [""])
        if found["platform"] == "cpu" and not options.quick:
            print("JAX has only a CPU, where the networks time out. Try --quick.", file=sys.stderr)
        chosen = {n: case for n, case in all_cases(options.quick).items() if n.startswith(prefixes)}
        run(chosen, options.workers or cases_at_once(found))
    tally = Counter(result["status"] for result in results.values())
    print(", ".join(f"{tally[status]} {status}" for status in ("passed", "failed", "skipped")))
    print(f"That took {time.monotonic() - began:.0f} s. The results are in {options.output}.")
    return int(tally["failed"] > 0)
