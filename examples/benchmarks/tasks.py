"""Runs many independent tasks on all cores, and saves each result as it comes."""

import json
import multiprocessing
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from tqdm import tqdm

Task = tuple[Any, ...]


def run_saved(function: Callable[..., Any], tasks: Iterable[Task], folder: Path) -> dict[Task, Any]:
    """`function(*task)` for each task. What `folder` holds from an earlier run is not run again."""
    folder.mkdir(parents=True, exist_ok=True)
    files = {task: folder / f"{'-'.join(map(str, task)).replace(' ', '_')}.json" for task in tasks}
    missing = [task for task, file in files.items() if not file.exists()]
    # The workers fill the cores already, so more threads in each would only get in the way.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    workers = min(os.cpu_count() or 1, 8, max(len(missing), 1))
    # Forking a process that runs JAX can deadlock. Fresh workers also free the compiled programs.
    with (
        multiprocessing.get_context("spawn").Pool(workers, maxtasksperchild=300) as pool,
        tqdm(total=len(files), initial=len(files) - len(missing), unit="task") as bar,
    ):
        for _ in pool.imap_unordered(_save, [(function, task, files[task]) for task in missing]):
            bar.update()
    return {task: json.loads(file.read_text()) for task, file in files.items()}


def _save(job: tuple[Callable[..., Any], Task, Path]) -> None:
    function, task, file = job
    # Renaming comes last, so an interrupted run leaves no half-written result.
    unfinished = file.with_suffix(".part")
    unfinished.write_text(json.dumps(function(*task)))
    unfinished.replace(file)


def table(header: list[str], rows: list[list[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
