"""Measure fix symplectic on aluminium at 600 K. It needs Linux and the lammps extra.

python benchmarks/in_lammps.py [--only PART ...] [--dir work/lammps]

One rank is timed by its processor time, and two by the clock, for which the machine must be idle.
"""

import argparse
import importlib.metadata
import math
import os
import re
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.io import read
from record import record
from run import show
from timing import row

from ipi_symplectic import Stepper, StepRequest, load_model
from ipi_symplectic.analysis.statistics import block_average
from ipi_symplectic.io.outputs import read_run
from ipi_symplectic.launch.simulation import Drivers, Dynamics, simulate

MODELS = {"implicit": "al-emt-30fs", "explicit": "al-emt-30fs-explicit"}
STEP = 30.0  # fs
VERLET_STEP = 4.0  # fs
TEMPERATURE = 600  # K
LATTICE = 4.05  # Å
REPEATS = 3
#: The copies along each edge of a block of 500 atoms that give 32,000.
COPIES = 4
#: The estimate's time for one message, in seconds, as on InfiniBand.
LATENCY = 2e-6
#: Its bytes a second for each rank: 200 Gbit/s for 100 ranks, as if no message stayed in a node.
BANDWIDTH = 0.25e9


@dataclass
class Timed:
    """The last run of an input. Times are in µs for each atom and step."""

    atoms: int
    wall: float
    processor: float
    peak: int  # bytes
    output: str

    def column(self, name: str) -> np.ndarray:
        header, *lines = re.findall(r"^ *(Step .*?)\nLoop", self.output, re.S | re.M)[-1].split(
            "\n"
        )
        place = header.split().index(name)
        return np.array([float(line.split()[place]) for line in lines if re.match(r" *\d", line)])


def lammps(text: str, ranks: int = 1) -> Timed:
    """Run an input in the current folder."""
    Path("in.lammps").write_text(f"plugin load ./symplecticplugin.so\n{text}\n")
    command = ["mpirun", "-n", str(ranks), "lmp", "-in", "in.lammps", "-screen", "none"]
    _, status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, "mpirun", command), 0)
    output = Path("log.lammps").read_text()
    if status:
        sys.exit(output[-2000:])
    pattern = r"Loop time of (\S+) on \d+ procs for (\d+) steps with (\d+) atoms.*?(\S+)% CPU"
    seconds, steps, atoms, share = map(float, re.findall(pattern, output, re.S)[-1])
    wall = 1e6 * seconds / (steps * atoms)
    return Timed(int(atoms), wall, wall * share / 100, 1024 * usage.ru_maxrss, output)


def fix(kind: str) -> str:
    return f"timestep {STEP / 1000}\nfix step all symplectic {kind}.lammps Al\n"


def crystal(cells: int) -> str:
    """A crystal that the implicit model has brought to the temperature."""
    return f"""
        units metal
        lattice fcc {LATTICE}
        region box block 0 {cells} 0 {cells} 0 {cells}
        create_box 1 box
        create_atoms 1 box
        mass 1 26.9815385
        velocity all create {TEMPERATURE} 1 dist gaussian
        {fix("implicit")}
        fix heat all temp/csld {TEMPERATURE} {TEMPERATURE} 0.1 2
        run 50
        unfix step
        unfix heat
    """


def block(copies: int) -> str:
    """Copies of the warm block. New velocities make them go their own ways within a few steps."""
    return f"""
        units metal
        read_data block.data
        replicate {copies} {copies} {copies}
        velocity all create {TEMPERATURE} 3 dist gaussian
    """


def prepare() -> None:
    command = [sys.executable, "-m", "ipi_symplectic"]
    if not Path("symplecticplugin.so").exists():
        subprocess.run([*command, "lammps", "build"], check=True)
    for kind, model in MODELS.items():
        words = ["export", model, "--format", "lammps", "-o", f"{kind}.lammps"]
        subprocess.run([*command, *words], check=True, stdout=subprocess.DEVNULL)
    lammps(crystal(5) + "write_data block.data")


def against_the_stepper(kind: str) -> list[dict]:
    """The same 30 steps of 4,000 atoms on one rank and in Python, in turn."""
    stepper, ratios, steps = Stepper(load_model(MODELS[kind], device="cpu")), [], 30
    stepper.model.use_threads(1)
    for _ in range(REPEATS):
        ours = lammps(f"{block(2)}write_data start.data\n{fix(kind)}run {steps}")
        atoms = read("start.data", format="lammps-data", atom_style="atomic", units="metal")
        positions, momenta = atoms.positions, atoms.get_momenta()
        system = (atoms.numbers, atoms.get_masses(), atoms.cell.array)
        stepper.step(StepRequest(*system, positions, momenta, STEP))  # as LAMMPS does in its setup
        began = time.process_time()
        for _ in range(steps):
            result = stepper.step(StepRequest(*system, positions, momenta, STEP))
            positions, momenta = positions + result.dq, momenta + result.dp
        ratios.append(ours.processor * 1e-6 * steps * len(atoms) / (time.process_time() - began))
    return [row(f"{kind}: one rank over the stepper", ratios, f"{ours.processor:.1f} µs an atom")]


def two_ranks(kind: str) -> list[dict]:
    """The efficiency on 32,000 atoms, five times. A run of under ten seconds is mostly noise."""
    text = f"{block(COPIES)}{fix(kind)}run {50 if kind == 'explicit' else 20}"
    shares = [50 * lammps(text).wall / lammps(text, 2).wall for _ in range(5)]
    return [row(f"{kind}: efficiency of two ranks, %", shares)]


def against_eam(kind: str, ranks: int = 1) -> list[dict]:
    """The time for a picosecond of 4,000 atoms for each rank, over that of Verlet steps."""
    if kind != "explicit":
        return []
    file = next(f for f in importlib.metadata.files("lammps") if f.name == "Al_mm.eam.fs").locate()
    start, ratios = f"{block(2)}replicate {ranks} 1 1\n", []
    verlet = f'pair_style eam/fs\npair_coeff * * "{file}" Al\nfix step all nve\n'
    verlet += f"neighbor 1.0 bin\ntimestep {VERLET_STEP / 1000}\nrun 150"
    for _ in range(REPEATS):
        runs = lammps(f"{start}{fix(kind)}run 50", ranks), lammps(start + verlet, ranks)
        ours, theirs = (run.wall if ranks > 1 else run.processor for run in runs)
        ratios.append((ours / STEP) / (theirs / VERLET_STEP))
    detail = f"{ours:.1f} and {theirs:.2f} µs an atom and step"
    return [row(f"{kind}: time over that of EAM on {ranks} rank(s)", ratios, detail)]


def sizes(kind: str) -> list[dict]:
    """Time and memory from 13,500 to 1,098,500 atoms, and what follows for 10⁹ on 10⁴ ranks."""
    gauges = "thermo_style custom step f_step[*]\nthermo 1\n"
    steps = 8 if kind == "explicit" else 3
    runs = [lammps(f"{block(copies)}{fix(kind)}{gauges}run {steps}") for copies in (3, 6, 13)]
    rows = [row(f"{kind}: µs an atom of {run.atoms}", [run.processor]) for run in runs]
    for small, large in zip(runs, runs[1:], strict=False):
        memory = (large.peak - small.peak) / (large.atoms - small.atoms) / 1000
        rows.append(row(f"{kind}: kB an atom, from {small.atoms} to {large.atoms}", [memory]))
    rows.append(
        row(
            f"{kind}: kB an atom of {runs[-1].atoms}, in all",
            [runs[-1].peak / runs[-1].atoms / 1000],
        )
    )
    return [*rows, estimate(kind, runs[1], ranks=10_000)]


def estimate(kind: str, run: Timed, ranks: int) -> dict:
    """The efficiency of many ranks that each do what this one did, but send it over a network."""
    exchanges, reductions, size = (run.column(f"f_step[{k}]")[1:].mean() for k in (6, 7, 8))
    ghosts = float(re.findall(r"Nghost: +(\S+)", run.output)[-1])
    messages = 6 * exchanges + math.log2(ranks) * reductions
    waiting, working = (
        messages * LATENCY + ghosts * size / BANDWIDTH,
        1e-6 * run.processor * run.atoms,
    )
    detail = (
        f"{exchanges:.0f} exchanges, {reductions:.0f} reductions, {size:.0f} bytes for each of "
    )
    detail += f"{ghosts / run.atoms:.2f} ghosts an atom"
    share = 100 * working / (working + waiting)
    return row(f"{kind}: estimated efficiency of {ranks} such ranks, %", [share], detail)


def volume(kind: str) -> list[dict]:
    """The mean volume of 256 atoms at zero pressure over 90 ps, in LAMMPS and under i-PI."""
    steps, skipped = 3300, 300
    text = f"""{crystal(4)}{fix(kind)}
        fix heat all temp/csvr {TEMPERATURE} {TEMPERATURE} 0.1 4
        fix pressure all press/berendsen iso 0 0 1 modulus 400000
        thermo_style custom step vol
        thermo 5
        run {skipped}
        run {steps - skipped}
    """
    ours = block_average(lammps(text).column("Volume") / 256)
    atoms = bulk("Al", a=LATTICE, cubic=True).repeat(4)
    dynamics = Dynamics(STEP, steps, "npt", {"virial": "action"}, TEMPERATURE, energies=False)
    simulate(f"ipi-{kind}", atoms, dynamics, Drivers(MODELS[kind]))
    theirs = block_average(read_run(f"ipi-{kind}", skipped * STEP).columns["volume"] / 256)
    errors = abs(ours.value - theirs.value) / math.hypot(ours.error, theirs.error)
    detail = f"{ours} and {theirs} Å³ an atom"
    measure = f"{kind}: volume's distance from i-PI's, in errors"
    return [row(measure, [errors], detail, lammps=ours, ipi=theirs)]


PARTS = {
    "stepper": against_the_stepper,
    "eam": against_eam,
    "sizes": sizes,
    "volume": volume,
    "two-ranks": lambda kind: two_ranks(kind) + against_eam(kind, ranks=2),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=PARTS, metavar="PART")
    parser.add_argument("--kinds", nargs="*", choices=MODELS, default=MODELS)
    parser.add_argument("--dir", type=Path, default=Path("work/lammps"))
    arguments = parser.parse_args()
    arguments.dir.mkdir(parents=True, exist_ok=True)
    os.chdir(arguments.dir)
    os.environ["OMP_NUM_THREADS"] = "1"
    MODELS = {kind: MODELS[kind] for kind in {"implicit", *arguments.kinds}}
    prepare()
    for part in arguments.only:
        for kind in arguments.kinds:
            if rows := PARTS[part](kind):
                show(rows)
                record("in_lammps", f"{part} {kind}", rows)
