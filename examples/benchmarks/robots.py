"""Linear policies in MuJoCo, beside ARS: `python -m examples.benchmarks.robots`."""

import functools
import itertools
from pathlib import Path

import numpy as np

import stp_jax
from examples.benchmarks.tasks import run_saved, table
from examples.models import robots
from examples.models.robots import LINES, Robot

# For each robot, the ticks of an episode and the episodes of a run.
ROBOTS = {"HalfCheetah-v5": (300, 1600), "Hopper-v5": (500, 2400), "Swimmer-v5": (300, 800)}
SEARCHES = {
    "ARS": robots.ars,
    "0.03": functools.partial(robots.adaptive, opt=stp_jax.adaptive(0.03, tau=LINES)),
    "default": functools.partial(robots.adaptive, opt=stp_jax.adaptive(tau=LINES)),
}
SEEDS = range(11, 21)


def final_return(search: str, name: str, seed: int) -> float:
    ticks, episodes = ROBOTS[name]
    robot = Robot(name, ticks)
    return robot.score(*SEARCHES[search](robot, seed, episodes))


def main(folder: Path = Path("results/robots")) -> None:
    saved = run_saved(final_return, itertools.product(SEARCHES, ROBOTS, SEEDS), folder)

    def quartiles(search: str, name: str) -> str:
        returns = [saved[search, name, seed] for seed in SEEDS]
        return "{:.0f} ({:.0f} to {:.0f})".format(*np.percentile(returns, [50, 25, 75]))

    rows = [[name, *(quartiles(search, name) for search in SEARCHES)] for name in ROBOTS]
    print(table(["Return", *SEARCHES], rows))


if __name__ == "__main__":
    main()
