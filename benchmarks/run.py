"""Measure the speed, and write it as a table and a plot. It needs flashmd, and an idle machine.

python benchmarks/run.py [--device cuda] [--only PART ...] [--dir work/speed]
"""

import argparse
import json
import os
import warnings
from pathlib import Path

import against_flashmd
import against_metatrain
import matplotlib.pyplot as plt
import plain_potential
import throughput
import torch
from systems import crystal

from ipi_symplectic.data.generate import generate
from ipi_symplectic.data.protocol import Protocol
from ipi_symplectic.models.allocator import keep_freed_memory
from ipi_symplectic.models.metatomic.export import export_model


def reference_data(folder: Path) -> Path:
    """Return Al/EMT trajectories for the parts that train, generating what is missing."""
    protocol = Protocol(30.0, (300.0, 600.0), equilibration=600.0, length=1500.0, substeps=12)
    generate([crystal()], "emt", protocol, folder / "data")
    return folder / "data"


def parts(device: str, folder: Path, given_data: Path | None) -> dict:
    """Return a function for each part, which measures its rows."""

    def data() -> Path:
        return given_data or reference_data(folder)

    def peer_files() -> Path:
        against_metatrain.train_both(data(), folder)
        return folder

    def beside_flashmd() -> list[dict]:
        action, direct = export_model("al-emt-30fs", folder / "exported")
        files = {"exported al-emt-30fs": action, "metatrain's S³": peer_files() / "symplectic.pt"}
        return [
            line
            for label, path in files.items()
            for line in against_flashmd.wall_time(device, label, path, direct)
        ]

    return {
        "solver": lambda: against_flashmd.evaluations(device),
        "evaluations": lambda: throughput.evaluations(device),
        "flashmd": beside_flashmd,
        "cost": lambda: against_metatrain.cost(device, peer_files()),
        "accuracy": lambda: against_metatrain.accuracy(device, data(), folder),
        "overhead": lambda: throughput.overhead(device),
        "scaling": lambda: throughput.scaling(device),
        "batching": lambda: throughput.batching(device),
        "compiling": lambda: throughput.compiling(device),
        "baseline": lambda: plain_potential.measure(device, data(), folder),
    }


def draw(rows: list[dict], path: Path) -> None:
    """Plot by what factor each figure beats its target."""
    rows = [line for line in rows if line["target"]]
    margins = []
    for line in rows:
        ratio = max(line["value"], 1e-9) / float(line["target"].split()[-1])
        margins.append(min(ratio if line["target"].startswith("at least") else 1 / ratio, 10))
    figure, axes = plt.subplots(figsize=(9, 0.32 * len(rows) + 1), layout="constrained")
    colours = ["#0072B2" if margin >= 0.999 else "#D55E00" for margin in margins]
    bars = axes.barh([line["measure"] for line in rows], margins, color=colours)
    axes.bar_label(bars, [f" {line['value']:.3g} ({line['target']})" for line in rows], fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(0.3, 40), xlabel="factor by which the target is beaten (up to 10)")
    axes.tick_params(axis="y", labelsize=8)
    axes.invert_yaxis()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1, help="for both sides of every ratio")
    parser.add_argument("--only", nargs="+", choices=parts("", Path(), None), metavar="PART")
    parser.add_argument("--data", type=Path, help="an Al/EMT data set, instead of a new one")
    parser.add_argument("--dir", type=Path, default=Path("work/speed"))
    arguments = parser.parse_args()
    arguments.dir.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    keep_freed_memory()
    torch.set_num_threads(arguments.threads)
    os.environ["OMP_NUM_THREADS"] = str(arguments.threads)
    measures = parts(arguments.device, arguments.dir, arguments.data)
    for name in arguments.only or measures:
        (arguments.dir / f"{name}.json").write_text(json.dumps(measures[name]()))
    stored = [arguments.dir / f"{name}.json" for name in measures]
    table = [line for path in stored if path.exists() for line in json.loads(path.read_text())]
    for line in table:
        print("{measure:<70} {value:7.3g}  {target:<12} {detail}".format(**line))
    draw(table, arguments.dir / "speed.png")
