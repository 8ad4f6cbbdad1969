"""Path integrals at the long step, against short steps with the same beads, all through i-PI.

    python examples/path_integrals.py water
    python examples/path_integrals.py LiH --nep nep89.txt
    python examples/path_integrals.py speed --nep nep89.txt

Water is 64 molecules of q-TIP4P/f with 32 beads, and LiH is 64 atoms of NEP89 with 16, both at
300 K. Each is learned with no option but the temperature and the beads. ``speed`` uses water's
model. Runs are kept, so the same command goes on after a kill, and a higher --ps adds to them.
"""

import argparse
import dataclasses
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from record import record
from study import Learned, learn, liquid, model_record, options, steps_in

from ipi_symplectic import (
    Drivers,
    Dynamics,
    Estimate,
    Ring,
    Stepper,
    StepRequest,
    block_average,
    format_table,
    load_model,
    read_run,
    simulate,
    summarise,
)

KELVIN = 300.0
#: In fs: between the frames, and at the start of a run, while the beads spread out.
INTERVAL, SETTLING = 12.0, 100.0
#: One u/Å³ in g/cm³.
DENSITY = 1.66054


class Material(NamedTuple):
    """Its atoms, its potential, its beads, and the short step in fs."""

    atoms: Atoms
    calculator: str
    beads: int
    short_step: float


def material_of(name: str, nep: Path | None) -> Material:
    """Return water or LiH."""
    if name == "LiH":
        return Material(bulk("LiH", "rocksalt", a=4.05, cubic=True) * 2, f"nep:{nep}", 16, 0.5)
    return Material(liquid("water"), "qtip4pf", 32, 0.2)


def dynamics(material: Material, step: float, picoseconds: float, every: float, **more) -> Dynamics:
    """Return a run whose estimators and frames are about this many fs apart."""
    stride = steps_in(every, step)
    settings = {"ensemble": "nvt", "temperature": KELVIN, "thermostat_tau": 200.0} | more
    steps = steps_in(1000 * picoseconds + SETTLING, step)
    return Dynamics(
        step, steps, stride=stride, trajectory_stride=stride, beads=material.beads, **settings
    )


def first_peaks(pairs: dict) -> dict[str, Estimate]:
    """Return the height of each g(r) at its highest peak, which here is the first."""
    return {f"g(r) of {name}": distribution.peak()[1] for name, distribution in pairs.items()}


def measure(folder: Path, material: Material, run: Dynamics, model: Learned | None) -> dict:
    """Run, and return the figures that the manual shows."""
    simulate(
        folder, material.atoms, run, Drivers(model and model.path, material.calculator), folder.name
    )
    outputs = read_run(folder, SETTLING)
    summary = summarise({"run": outputs})["run"]
    wanted = ("time", "kinetic", "drift", "failed", "diffusion", "pressure", "audited")
    rows = {label: row for label, row in summary.rows.items() if label.startswith(wanted)}
    if run.ensemble == "npt":
        mass = DENSITY * material.atoms.get_masses().sum()
        rows["density (g/cm³)"] = block_average(mass / outputs.columns["volume"])
    return {"step (fs)": run.timestep, **rows, **first_peaks(summary.pairs)}


def study(name: str, model: Learned, material: Material, arguments: argparse.Namespace) -> None:
    """Make the runs that are asked for."""
    step, ps = model.timestep, arguments.ps
    pressure = {"properties": ["pressure_cv{gigapascal}"]}
    piston = {"ensemble": "npt", "pressure": 1e-4, "barostat_tau": 400.0, "piston_tau": 200.0}
    # A brief run must reach its temperature while it settles.
    brief = {"symplectic": None, "thermostat_tau": 10.0, **pressure}
    runs = {
        "short": dynamics(material, material.short_step, arguments.short_ps, 4.0, **brief),
        "learned": dynamics(material, step, ps, 5 * INTERVAL, **pressure),
        "npt": dynamics(material, step, ps, 5 * INTERVAL, **piston, **pressure),
    }
    table = {}
    for key in arguments.only or runs:
        used = None if key == "short" else model
        table[key] = measure(arguments.dir / name / key, material, runs[key], used)
        record("path_integrals", f"{name} {key}", table[key])
    print(format_table(table))


def bead_over_atom(model: Learned, material: Material, device: str) -> list[float]:
    """Return five ratios of a bead's time to that of a classical step, in one process."""
    stepper, atoms = Stepper(load_model(model.path, device=device)), material.atoms
    stepper.model.use_threads(1)
    rng, states = np.random.default_rng(0), []
    for beads in (1, material.beads):
        ring = Ring(beads, KELVIN) if beads > 1 else None
        numbers, masses = np.tile(atoms.numbers, beads), np.tile(atoms.get_masses(), beads)
        spread = np.sqrt(units.kB * KELVIN * beads * masses)[:, None]
        positions, momenta = (
            np.tile(atoms.positions, (beads, 1)),
            spread * rng.normal(size=(len(masses), 3)),
        )
        states.append(
            StepRequest(
                numbers, masses, atoms.cell.array, positions, momenta, model.timestep, ring=ring
            )
        )

    def seconds(k: int, steps: int) -> float:
        began = time.perf_counter()
        for _ in range(steps):
            state, result = states[k], stepper.step(states[k])
            states[k] = dataclasses.replace(
                state, positions=state.positions + result.dq, momenta=state.momenta + result.dp
            )
        return (time.perf_counter() - began) / steps / states[k].beads

    return [seconds(1, 40) / seconds(0, 40 * material.beads) for _ in range(6)][1:]


def speed(model: Learned, material: Material, arguments: argparse.Namespace) -> None:
    """Time water through i-PI, with its audits and with energies every 100 steps, and on NEP89."""
    folder, device, rates = arguments.dir / f"speed-{time.time_ns()}", arguments.device, []
    for turn in range(3):
        learned = dynamics(material, model.timestep, 0.8, 100 * model.timestep)
        short = Dynamics(0.5, 30, "nvt", None, stride=1, beads=material.beads)
        both = [
            (learned, Drivers(model.path, material.calculator, device=device, threads=1)),
            (short, Drivers(calculator=f"nep:{arguments.nep}", threads=1)),
        ]
        times = [
            simulate(folder / f"{turn}-{k}", material.atoms, *run).seconds_per_step
            for k, run in enumerate(both)
        ]
        rates.append(
            [0.0864 * run.timestep / each for (run, _), each in zip(both, times, strict=True)]
        )
    ours, theirs = np.transpose(rates)
    figures = {"ns a day": ours, "over NEP89": ours / theirs}
    figures["a bead over a classical step"] = bead_over_atom(model, material, device)
    record("path_integrals", f"speed on {device}", figures)
    print(*figures.items(), sep="\n")


def main() -> None:
    """Make the part that is asked for."""
    parser = options(__doc__, "path-integrals", 20.0)
    parser.add_argument("part", choices=("water", "LiH", "speed"))
    parser.add_argument("--nep", type=Path, help="the file of NEP89")
    parser.add_argument("--short-ps", type=float, default=1.0, help="the length of the reference")
    parser.add_argument("--device", default="cpu", help="of the model in speed")
    arguments = parser.parse_args()
    if arguments.part != "water" and arguments.nep is None:
        parser.error(f"{arguments.part} needs --nep")
    name = "water" if arguments.part == "speed" else arguments.part
    material = material_of(name, arguments.nep)
    path, beads = arguments.dir / name / "model.safetensors", ["--beads", str(material.beads)]
    model = learn(path, [material.atoms], material.calculator, f"{KELVIN:g}", *beads)
    record(
        "path_integrals", f"{name} learn", model.account() | model_record(path)["training"]["rings"]
    )
    if arguments.part == "speed":
        speed(model, material, arguments)
    else:
        study(name, model, material, arguments)


if __name__ == "__main__":
    main()
