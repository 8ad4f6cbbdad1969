"""Measure the speed, and write it into results/speed.json and a picture. It needs Linux.

pip install ".[test,flashmd,nep,sevenn]" && pip install --no-deps neptrainkit
python benchmarks/run.py [--only PART ...] [--dir work/speed]

The parts threads and start go by the clock, so they need an idle machine.
"""

import argparse
import importlib
import inspect
import os
import warnings
from pathlib import Path

from record import RESULTS, record

#: The module and the function of each part. One is imported only when it runs, so that a missing
#: peer costs only its own rows.
PARTS = {
    "potentials": "against_potentials.fast_potentials",
    "sevennet": "against_potentials.sevennet",
    "baseline": "against_plain.measure",
    "solver": "against_flashmd.evaluations",
    "flashmd": "against_flashmd.wall_time",
    "shipped": "throughput.shipped",
    "elements": "throughput.elements",
    "instructions": "throughput.instructions",
    "threads": "throughput.threads",
    "scaling": "throughput.scaling",
    "overhead": "overhead.through_ipi",
    "start": "overhead.start_up",
}
_PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "speed.png"


def measure(part: str, folder: Path) -> list[dict]:
    """Return the rows of one part."""
    module, _, name = PARTS[part].partition(".")
    function = getattr(importlib.import_module(module), name)
    return function(folder) if inspect.signature(function).parameters else function()


def show(rows: list[dict]) -> None:
    """Print each figure's median and range."""
    for line in rows:
        spread = "({:.3g} to {:.3g})".format(*line["range"])
        print(
            f"{line['measure']:<80} {line['value']:8.3g} {spread:<20} {line['detail']}", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=PARTS, metavar="PART")
    parser.add_argument("--dir", type=Path, default=Path("work/speed"))
    arguments = parser.parse_args()
    arguments.dir.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    # Both sides of every ratio get one thread, and no GPU.
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    for part in arguments.only:
        show(found := measure(part, arguments.dir))
        record("speed", part, found)
    importlib.import_module("picture").draw(RESULTS / "speed.json", _PICTURE)
