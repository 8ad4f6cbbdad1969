"""The paper's liquid argon: 256 atoms at constant energy, direct against symplectic.

python examples/argon.py                  16 fs steps with the shipped model
python examples/argon.py --steps 64 96    train for these steps in fs, and see which hold
"""

from pathlib import Path

import ase.io
from record import record
from study import command, compare, liquid, options, unsolved

from ipi_symplectic import Drivers, Dynamics, last_state, simulate

#: The data of the shipped model; its frames are 8 fs apart, so it serves longer steps too.
GENERATE = (
    "--calculator lj --timestep 16fs --temperatures 70,100,140 --volumes 0.9,1,1.08 --repeats 1 "
    "--substeps 4 --equilibration 8ps --length 4ps"
)
TRAIN = "--steps 1200 --radial 9 --spacing 0.13 --drift-weight 0"


def trained(folder: Path, data: Path | None, timestep: int) -> Path:
    """Return a model for this step, making the data and the model if they are not there."""
    model = folder / f"argon-lj-{timestep}fs.safetensors"
    if not model.exists():
        if data is None:
            data, start = folder / "data", folder / "argon.extxyz"
            ase.io.write(start, liquid("argon"))
            command("generate", start, *GENERATE.split(), "-o", data)
        command("train", data, f"--timestep={timestep}fs", *TRAIN.split(), "-o", model)
    return model


if __name__ == "__main__":
    parser = options(__doc__, "argon", 100.0)
    parser.add_argument("--steps", type=int, nargs="+", help="multiples of 8 fs")
    parser.add_argument("--data", type=Path, help="for --steps, if it has been generated already")
    arguments = parser.parse_args()

    def run(timestep: int, model: str | Path | None, symplectic: dict | None) -> tuple:
        stride = max(1, round(400 / timestep))
        steps = round(1000 * arguments.ps / timestep)
        dynamics = Dynamics(
            timestep, steps, "nve", symplectic, stride=stride, trajectory_stride=stride
        )
        return dynamics, Drivers(model, "lj")

    warm_up = Dynamics(8.0, 1000, "nvt", None, 94.0, "langevin", 500.0, stride=100)
    simulate(arguments.dir / "start", liquid("argon"), warm_up, Drivers(calculator="lj"))
    runs = {"Verlet 4 fs": run(4, None, None)}
    if arguments.steps:
        for step in arguments.steps:
            runs[f"symplectic {step} fs"] = run(
                step, trained(arguments.dir, arguments.data, step), {}
            )
            runs[f"Verlet {step} fs"] = run(step, None, None)
    else:
        runs["direct 16 fs"] = run(16, "argon-lj-16fs", unsolved(0))
        runs["symplectic 16 fs"] = run(16, "argon-lj-16fs", {})
    found = compare(arguments.dir, last_state(arguments.dir / "start"), runs, arguments.only)
    for name, rows in found.items():
        record("argon", name, rows)
