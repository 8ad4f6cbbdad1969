"""Resident memory of i-PI and its drivers over a long run. Fails if any of them grows."""

import argparse
import contextlib
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import psutil
from ase.build import bulk
from record import record

from ipi_symplectic.launch.simulation import Drivers, Dynamics, simulate

STRIDE = 100
#: MB from the first quarter of the run to its end. One array of positions kept a step is 11 MB.
MOST_GROWTH = 2.0


def role(process: psutil.Process) -> str:
    """Name a child of the launcher; the watchdog has none of these words in its command."""
    roles = {"--model": "stepper", "--calculator": "forces", "input.xml": "i-PI"}
    command = " ".join(process.cmdline())
    return next((name for word, name in roles.items() if word in command), "other")


def watch(table: Path, samples: dict[str, list[tuple[int, float]]], done: threading.Event) -> None:
    """Note each child's step and resident MB twice a second."""
    while not done.wait(0.5):
        with contextlib.suppress(OSError, psutil.Error):
            lines = sum(not line.startswith("#") for line in table.read_text().splitlines())
            for child in psutil.Process().children():
                if size := child.memory_info().rss:
                    samples.setdefault(role(child), []).append((STRIDE * (lines - 1), size / 1e6))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    steps = arguments.steps

    atoms = bulk("Al", a=4.02, cubic=True).repeat(2)
    dynamics = Dynamics(30.0, steps, "nvt", stride=STRIDE, trajectory_stride=STRIDE)
    drivers = Drivers("al-emt-30fs", "emt", device=arguments.device)
    samples: dict[str, list[tuple[int, float]]] = {}
    done = threading.Event()
    with tempfile.TemporaryDirectory() as folder:
        thread = threading.Thread(target=watch, args=(Path(folder, "run.out"), samples, done))
        thread.start()
        try:
            simulate(folder, atoms, dynamics, drivers, "32 atoms")
        finally:
            done.set()
            thread.join()

    marks = [round(share * steps) for share in (0.05, 0.25, 0.5, 0.75, 1.0)]
    print(f"{'MB at step':12}" + "".join(f"{mark:9}" for mark in marks))
    grown = []
    for name in ("i-PI", "stepper", "forces"):
        running = np.array([sample for sample in samples[name] if sample[0] < steps])
        sizes = np.interp(marks, *running.T)
        print(f"{name:12}" + "".join(f"{size:9.1f}" for size in sizes))
        record("memory", name, {"steps": marks, "MB": sizes})
        if sizes[-1] - sizes[1] > MOST_GROWTH:
            grown.append(name)
    print(
        f"grew by more than {MOST_GROWTH:g} MB: {', '.join(grown)}" if grown else "memory is flat"
    )
    return bool(grown)


if __name__ == "__main__":
    sys.exit(main())
