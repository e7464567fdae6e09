"""Aims a cannon whose simulator is another program, through `host` and through `AskTell`.

One run is killed halfway, and goes on from its file. Run it with `python -m examples.simulator`.
"""

import math
import multiprocessing
import pickle
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

import stp_jax

# Prints how far a ball with air drag lands from 300 m, and how long it flies. Then it waits, as a
# real simulator would for its disk, its licence or its cluster.
SIMULATOR = """
import math, sys, time
speed, angle, height, pause = map(float, sys.argv[1:])
x, y, u, v, t = 0.0, height, speed * math.cos(angle), speed * math.sin(angle), 0.0
while y >= 0:
    drag = 0.001 * math.hypot(u, v)
    u, v = u - drag * u / 100, v - (9.81 + drag * v) / 100
    x, y, t = x + u / 100, y + v / 100, t + 0.01
print(x - u * y / v - 300, t - y / v)
time.sleep(pause)
"""

START = {"speed": 40.0, "angle": 0.3, "height": 1.0}
BOX = {
    "lower": {"speed": 10, "angle": 0, "height": 0},
    "upper": {"speed": 150, "angle": 1.5, "height": 5},
}
KEY = jax.random.key(0)


def miss(shot: dict[str, Any], pause: float = 0.0) -> float:
    """Zero for a shot that hits the mark after 6 s, and NaN if the simulator fails."""
    knobs = [str(float(knob)) for knob in (shot["speed"], shot["angle"], shot["height"], pause)]
    done = subprocess.run([sys.executable, "-IS", "-c", SIMULATOR, *knobs], capture_output=True)
    if done.returncode != 0:
        return math.nan
    metres, seconds = map(float, done.stdout.split())
    return metres**2 + (10 * (seconds - 6)) ** 2


def through_host(tau: int, target: float, pause: float) -> stp_jax.Result:
    began, opt = time.perf_counter(), stp_jax.adaptive(10.0, tau=tau, **BOX)
    with ThreadPoolExecutor(2 * tau) as pool:
        fun = stp_jax.host(miss, pool if tau > 1 else None)
        result = stp_jax.minimize(fun, START, key=KEY, optimizer=opt, args=(pause,), target=target)
    seconds = time.perf_counter() - began
    print(f"host, tau={tau}: {result.status} in {result.num_evals} runs and {seconds:.1f} s")
    return result


def resumable(file: Path, target: float, pause: float) -> stp_jax.Result:
    """The run of `through_host` at tau=1, which saves each step and goes on from the last."""

    def save(result: stp_jax.Result) -> None:
        draft = file.with_suffix(".draft")  # A kill in the middle of a write then spoils nothing.
        draft.write_bytes(pickle.dumps(result))
        draft.replace(file)

    saved = pickle.loads(file.read_bytes()) if file.exists() else None
    return stp_jax.minimize(
        stp_jax.host(miss),
        START if saved is None else saved.params,
        state=None if saved is None else saved.state,
        key=KEY,
        optimizer=stp_jax.adaptive(10.0, **BOX),
        args=(pause,),
        target=target,
        callback=save,
    )


def killed_halfway(unbroken: stp_jax.Result, target: float, pause: float) -> stp_jax.Result:
    def evals_saved() -> int:
        return int(pickle.loads(file.read_bytes()).num_evals) if file.exists() else 0

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "run.pickle"
        job = multiprocessing.get_context("spawn").Process(
            None, resumable, args=(file, target, pause)
        )
        job.start()
        while job.is_alive() and evals_saved() < unbroken.num_evals // 2:
            time.sleep(0.01)
        job.kill()
        job.join()
        print(f"Killed after {evals_saved()} runs, and started again")
        result = resumable(file, target, pause)
    for name, end in (("unbroken", unbroken), ("resumed", result)):
        print(f"{name:>10}: a miss of {end.value:.9g} after {end.num_evals} runs")
    return result


def through_ask_tell(target: float) -> float:
    opt, saved = stp_jax.adaptive(10.0, **BOX), None
    while True:
        # A new search for every round, as if the program had been restarted in between.
        search = stp_jax.AskTell(opt, START, key=KEY, state=saved and pickle.loads(saved))
        if search.value <= target or search.converged:
            break
        shots = search.ask()
        search.tell(
            [miss(dict(zip(shots, row, strict=True))) for row in zip(*shots.values(), strict=True)]
        )
        saved = pickle.dumps(search.state)
    shot = {name: round(float(knob), 2) for name, knob in search.params.items()}
    print(f"AskTell: {shot} after {search.num_evals} runs")
    return float(search.value)


def main(target: float = 0.01, pause: float = 0.1) -> float:
    alone, parallel = through_host(1, target, pause), through_host(3, target, pause)
    resumed = killed_halfway(alone, target, pause)
    return max(float(parallel.value), float(resumed.value), through_ask_tell(target))


if __name__ == "__main__":
    main()
