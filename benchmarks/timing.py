"""Timing on a noisy machine: the sides of a ratio take turns, and each figure has its range."""

import time
from collections.abc import Callable

import numpy as np

REPEATS = 5


def seconds(
    *tasks: Callable[[], object], turns: int = 1, clock: Callable[[], float] = time.process_time
) -> np.ndarray:
    """Return each task's mean time in each repeat, (tasks, repeats), after one call to warm up.

    :param turns: how often the tasks alternate within a repeat, so that a busy spell slows all.
    :param clock: by default this process's processor time, which other programs disturb least.
    """
    for task in tasks:
        task()
    times = np.zeros((len(tasks), REPEATS))
    for repeat in range(REPEATS):
        for _ in range(turns):
            for k, task in enumerate(tasks):
                began = clock()
                task()
                times[k, repeat] += clock() - began
    return times / turns


def row(measure: str, samples: np.ndarray | list[float], detail: str = "", **more: object) -> dict:
    """Return a line of the table: the median and the range of a figure's repeats."""
    low, value, high = np.percentile(samples, [0, 50, 100]).tolist()
    return {"measure": measure, "value": value, "range": [low, high], "detail": detail, **more}
