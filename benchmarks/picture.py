"""Speed against accuracy, for the learned step and its peers."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

_OURS, _BASELINE, _PEERS = "#0072B2", "#D55E00", "0.45"


def draw(results: Path, path: Path) -> None:
    """Plot whatever a result file holds. It needs the baseline's part, which has the errors."""
    parts = json.loads(results.read_text(encoding="utf-8"))["parts"].values()
    rows = [line for part in parts for line in part["figures"]]
    kinds = [line for line in rows if "curves" in line]
    if not kinds:
        return
    curves = {name: np.array(values) for name, values in kinds[0]["curves"].items()}
    figure, axes = plt.subplots(figsize=(7.5, 4.6), layout="constrained")

    def speed(step: float | np.ndarray, microseconds: float) -> float | np.ndarray:
        """Return the ns per day for 1000 atoms."""
        return 86.4 * step / microseconds

    def label(text: str, x: float, y: float, colour: str, dx: int = 6, dy: int = -3) -> None:
        place = {"textcoords": "offset points", "ha": "left" if dx > 0 else "right"}
        axes.annotate(text, (x, y), (dx, dy), color=colour, fontsize=9, **place)

    def line(name: str, error: np.ndarray, call: float, colour: str) -> None:
        speeds = speed(curves["steps"], call)
        axes.plot(100 * error, speeds, ".-", color=colour, linewidth=1)
        label(name, 100 * error[0], speeds[0], colour)

    for name, call in (item for each in rows for item in each.get("calls", {}).items()):
        line(name, curves["exact"], call, _PEERS)
    line("our kernel as a\nplain potential", curves["plain"], kinds[0]["call"], _BASELINE)
    for name, kind in zip(("explicit step", "implicit step"), kinds, strict=True):
        error, ours = 100 * kind["error"], speed(30, kind["cost"])
        axes.plot(error, ours, "*", color=_OURS, markersize=20)
        label(name, error, ours, _OURS, -9, 6)
    for pace in (speed(1000, each["flashmd"]) for each in rows if "flashmd" in each):
        axes.plot(error, pace, "sk")
        label("flashmd's solver,\nsame networks", error, pace, "k", 7, -14)
    axes.set(xscale="log", yscale="log", xlim=(0.1, 20))
    axes.set_xlabel("error of Δp over 30 fs in aluminium at 300 K (%)")
    axes.set_ylabel("ns per day for 1000 atoms on one core")
    axes.set_title(
        "Lines are velocity Verlet, with steps from 2.5 to 15 fs", fontsize=9, loc="left"
    )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
