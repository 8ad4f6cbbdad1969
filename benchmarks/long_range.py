"""Whether a model with charges has the long waves of its potential, and what the charges cost.

python benchmarks/long_range.py learn|fluorite|cost|water

``learn`` makes the model of rigid-ion CaF₂ in work/long_range, which ``fluorite`` and ``cost`` use.
``water`` uses the shipped model. They need pip's LAMMPS, and each part
takes up to twenty minutes on one core.
"""

import itertools
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io import read
from ase.units import Bohr, Hartree
from fluorite import fluorite_cell, load_mpi, rigid_ions
from record import record
from systems import WATER
from timing import row, seconds

import ipi_symplectic
from ipi_symplectic import Stepper, load_model
from ipi_symplectic.analysis.rollout import SETTLING_STEPS, Rollout
from ipi_symplectic.analysis.statistics import Estimate, block_means, standard_error
from ipi_symplectic.mechanics.thermal import thermal_momenta
from ipi_symplectic.mechanics.verlet import VerletState, verlet_step
from ipi_symplectic.models.storage import read_stored
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.units import COULOMB, KB

WORK = Path(__file__).resolve().parents[1] / "work" / "long_range"
MODEL = WORK / "fluorite.safetensors"
#: Takes the atoms' positions and momenta through one step of the model.
Step = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def learn() -> None:
    """Learn with no flags, and record the proof."""
    WORK.mkdir(parents=True, exist_ok=True)
    fluorite_cell(2, 2, 2).write(WORK / "fluorite.extxyz")
    words = "learn fluorite.extxyz --calculator fluorite:rigid_ions --temperatures 300,1200"
    paths = os.pathsep.join(
        [str(Path(__file__).resolve().parent), os.environ.get("PYTHONPATH", "")]
    )
    command = [sys.executable, "-m", "ipi_symplectic", *words.split(), "--jobs", "1", "-o", MODEL]
    subprocess.run(command, cwd=WORK, env=os.environ | {"PYTHONPATH": paths}, check=True)
    stored = read_stored(MODEL)
    figures = {name: stored.training[name] for name in ("errors", "drifts", "calls")}
    figures |= {"timestep": stored.info.timestep, "charges": stored.info.charges}
    record("long_range", "learn", figures)


def of_model(stepper: Stepper, atoms: Atoms) -> Step:
    state = Rollout.thermal(stepper, atoms, 1.0, np.random.default_rng(0)).state

    def step(q: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        result = stepper.step(replace(state, positions=q, momenta=p))
        return q + result.dq, p + result.dp

    return step


def of_potential(calculator: object, atoms: Atoms, timestep: float, substeps: int) -> Step:
    potential, masses = Evaluator(atoms, calculator), atoms.get_masses()[:, None]
    known: list[VerletState] = []

    def step(q: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state = known.pop() if known else VerletState(q, p, *potential(q), np.zeros((3, 3)))
        state = state._replace(momenta=p)
        for _ in range(substeps):
            state = verlet_step(state, masses, timestep / substeps, potential)
        known.append(state)
        return state.positions, state.momenta

    return step


def runs(step: Step, atoms: Atoms, kelvin: float, count: int, steps: int) -> Iterator[np.ndarray]:
    """Yield runs at constant energy, each (steps, 2, n, 3), with new momenta between them.

    Each starts from where the last one ended, and so do the ``atoms``.
    """
    rng = np.random.default_rng([count, steps])
    for _ in range(count):
        frames = [(atoms.get_positions(), thermal_momenta(atoms.get_masses(), kelvin, rng))]
        for _ in range(steps):
            frames.append(step(*frames[-1]))
        atoms.positions = frames[-1][0]
        yield np.array(frames[1:])


def mean(values: list[float] | np.ndarray) -> Estimate:
    return Estimate(float(np.mean(values)), standard_error(block_means(np.array(values), 10)))


def comparison(ours: np.ndarray, true: np.ndarray, change: Estimate | None = None) -> dict:
    """Return both means and their relative difference, by default that of independent runs."""
    model, potential = mean(ours), mean(true)
    error = np.hypot(model.error / model.value, potential.error / potential.value)
    change = change or Estimate(model.value / potential.value - 1, error)
    return {"model": model, "potential": potential, "percent": change.scaled(100)}


def peak(currents: np.ndarray, timestep: float) -> float:
    """Return the mean frequency in THz of some series, (steps, ...), within 25 % of their peak."""
    series = currents.reshape(len(currents), -1) * np.hanning(len(currents))[:, None]
    power = (abs(np.fft.fft(series, 8 * len(series), axis=0)) ** 2).sum(axis=1)
    frequencies = abs(np.fft.fftfreq(len(power), timestep / 1000))
    near = abs(frequencies / frequencies[power.argmax()] - 1) < 0.25
    return float(np.average(frequencies[near], weights=power[near]))


def fluorite(kelvin: float = 600.0) -> None:
    """Compare the two longest waves of a cell of 91 Å."""
    stepper, atoms = Stepper(load_model(MODEL, device="cpu")), fluorite_cell(2, 2, 16)
    timestep, charges = stepper.model.info.timestep, np.where(atoms.numbers == 20, 2.0, -1.0)
    waves, masses = 2 * np.pi * np.array([1, 2]) / atoms.cell[2, 2], atoms.get_masses()

    def measures(frames: np.ndarray) -> np.ndarray:
        """Return the two frequencies, the structure factor and the current's variance, (4, 2)."""
        phases = charges * np.exp(1j * waves[:, None, None] * frames[:, 0, :, 2])
        currents = np.einsum("kfn,fnx->kfx", phases / masses, frames[:, 1])
        squares = (abs(phases.sum(axis=2)) ** 2).mean(axis=1) / len(atoms)
        flows = (abs(currents[..., 2]) ** 2).mean(axis=1) / (charges**2 / masses).sum()
        modes = [[peak(j[:, axes], timestep) for j in currents] for axes in ([2], [0, 1])]
        return np.array([*modes, squares, flows / (KB * kelvin)])

    model, both = of_model(stepper, atoms), []
    list(runs(model, atoms, kelvin, 20, 20))
    long = np.array([measures(frames) for frames in runs(model, atoms, kelvin, 500, 60)])
    potential = of_potential(rigid_ions(), atoms, timestep, round(timestep / 2))
    for frames in runs(potential, atoms, kelvin, 24, 60):
        # From the same state the two stay alike, so their frequencies differ with little noise.
        own = itertools.accumulate(frames[1:], lambda x, _: model(*x), initial=tuple(frames[0]))
        both.append([measures(np.array(list(own))), measures(frames)])
    ours, true = np.transpose(both, (1, 2, 3, 0))
    figures = {}
    for k, wave in enumerate(waves):
        for m, name in enumerate(("LO", "TO")):
            change = mean(ours[m, k] - true[m, k]).scaled(1 / true[m, k].mean())
            figures[f"{name} at {wave:.2f}/Å"] = comparison(ours[m, k], true[m, k], change)
        # The current's variance is known, which takes most of the noise out of a short run.
        squares, flows = true[2:, k]
        ratio = squares.mean() / flows.mean()
        steadied = ratio + (squares - ratio * flows) / flows.mean()
        figures[f"structure factor at {wave:.2f}/Å"] = comparison(long[:, 2, k], steadied)
    print(*figures.items(), sep="\n")
    record("long_range", "fluorite", figures)


def water_in_lammps(atoms: Atoms, kelvin: float, count: int) -> Iterator[np.ndarray]:
    """Yield the positions of q-TIP4P/f water every 10 fs, by the faster sums of LAMMPS."""
    load_mpi()
    from lammps import lammps

    run = lammps(cmdargs=["-screen", "none", "-log", "none"])
    side, first = atoms.cell[0, 0], np.arange(1, len(atoms), 3)
    depth, alpha, bond, angle = 0.185 * Hartree, 1.21 / Bohr, 1.78 * Bohr, 107.4
    to_site = (1 - 0.73612) * bond * np.cos(np.radians(angle / 2))
    sites = enumerate(zip(atoms.numbers, atoms.positions, strict=True), 1)
    lines = [f"\n{len(atoms)} atoms\n{2 * len(first)} bonds\n{len(first)} angles"]
    lines += [
        "2 atom types\n1 bond types\n1 angle types",
        *(f"0 {side} {x}lo {x}hi" for x in "xyz"),
    ]
    lines += ["\nMasses\n\n1 15.999\n2 1.008\n\nAtoms\n"]
    lines += [
        f"{k} 1 {'1 -1.1128' if z == 8 else '2 0.5564'} {r[0]} {r[1]} {r[2]}" for k, (z, r) in sites
    ]
    lines += ["\nBonds\n", *(f"{o + h} 1 {o} {o + h}" for o in first for h in (1, 2))]
    lines += ["\nAngles\n", *(f"{o} 1 {o + 1} {o} {o + 2}" for o in first)]
    WORK.mkdir(parents=True, exist_ok=True)
    (WORK / "water.data").write_text("\n".join(lines) + "\n")
    run.commands_string(f"""
        units metal
        atom_style full
        read_data "{WORK / "water.data"}"
        pair_style lj/cut/tip4p/long 1 2 1 1 {to_site} 9 7
        pair_coeff * * 0 1
        pair_coeff 1 1 {2.95147e-4 * Hartree} {5.96946 * Bohr}
        kspace_style pppm/tip4p 1e-4
        bond_style class2
        bond_coeff 1 {bond} {depth * alpha**2} {-depth * alpha**3} {7 / 12 * depth * alpha**4}
        angle_style harmonic
        angle_coeff 1 {0.07 * Hartree} {angle}
        timestep 0.0005
        velocity all create {kelvin} 1
        fix step all nve
        fix heat all temp/csld {kelvin} {kelvin} 0.1 1
        run 1000
    """)
    for _ in range(count):
        run.command("run 20 pre no post no")
        yield np.reshape(run.gather_atoms("x", 1, 3), (-1, 3)).copy()


def water(kelvin: float = 300.0) -> None:
    """Compare 1 − 1/ε at the longest wave of 512 molecules, from the dipoles' fluctuations."""
    stepper = Stepper(load_model(WATER, device="cpu"))
    atoms = read(Path(ipi_symplectic.__file__).with_name("demo") / "water.extxyz").repeat(2)
    model, side = of_model(stepper, atoms), atoms.cell[0, 0]

    def susceptibility(positions: np.ndarray) -> float:
        molecules = positions.reshape(-1, 3, 3)
        bonds = molecules[:, 1:] - molecules[:, :1]
        dipoles = 0.5564 * 0.73612 * (bonds - side * np.rint(bonds / side)).sum(axis=1)
        along = (dipoles * np.exp(2j * np.pi * molecules[:, 0] / side)).sum(axis=0)
        return 4 * np.pi * COULOMB * np.mean(abs(along) ** 2) / (side**3 * KB * kelvin)

    list(runs(model, atoms, kelvin, 30, 25))
    ours = [susceptibility(q) for run in runs(model, atoms, kelvin, 800, 25) for q in run[:, 0]]
    print("model", mean(ours), flush=True)
    true = [susceptibility(q) for q in water_in_lammps(atoms, kelvin, 2500)]
    print("potential", mean(true))
    record("long_range", "water", comparison(ours, true))


def cost() -> None:
    """Time a step with the charges over that of the same networks alone, on one thread."""
    model, rows, rng = load_model(MODEL, device="cpu"), [], np.random.default_rng(0)
    model.use_threads(1)
    run = Rollout.thermal(Stepper(model), fluorite_cell(4, 4, 5), 600.0, rng)
    run.settle(SETTLING_STEPS, rng)
    small = fluorite_cell(4, 4, 5)
    small.positions = run.state.positions
    for atoms, turns in ((small, 20), (small.repeat((5, 5, 4)), 1)):
        for impulse in (False, True):
            state = replace(Rollout.thermal(run.stepper, atoms, 600.0, rng).state, impulse=impulse)

            def step(stepper: Stepper, state: object = state) -> None:
                # A barostat gives each step a new cell.
                scale = 1 + 1e-6 * rng.random() * state.impulse
                stepper.step(replace(state, cell=scale * state.cell))

            steppers = [Stepper(each) for each in (model, model.networks)]
            times = seconds(*(lambda s=s, step=step: step(s) for s in steppers), turns=turns)
            name = f"{len(atoms)} atoms{', changing cell and virial' if impulse else ''}"
            rows.append(
                row(name, times[0] / times[1], microseconds=1e6 * times.min(1) / len(atoms))
            )
            print(rows[-1], flush=True)
    record("long_range", "cost", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (learn, fluorite, cost, water)}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]]()
