"""Objectives that another process can import."""

import os
import time

import numpy as np

STAGES = 20


def curve(s, stage):
    return (s["a"] - 0.2) ** 2 + (s["b"] - 0.7) ** 2 + 1 / stage


def train(s):
    for stage in range(1, STAGES + 1):
        yield curve(s, stage)


def fatal(x, folder):
    """Notes each call in a file of its own, and takes its process down in the tenth, once."""
    (folder / f"call-{os.getpid()}-{time.monotonic_ns()}").touch()
    if len(list(folder.glob("call-*"))) >= 10:
        try:
            (folder / "killed").touch(exist_ok=False)
            os._exit(9)
        except FileExistsError:
            pass
    return float(np.sum((x - 0.3) ** 2))


def fatal_training(s, folder):
    fatal(np.zeros(1), folder)
    yield from train(s)


def raises_in_the_middle(x):
    time.sleep(0.5 + 2 * (x != 0.5))
    if x == 0.5:
        raise ArithmeticError
    return x
