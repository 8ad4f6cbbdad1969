"""Learn from one structure, and measure a slow event that this structure does not show.

    python examples/slow_events.py butane     # needs tblite
    python examples/slow_events.py vacancy    # needs the PyPI package lammps[mpi]

Butane is given as trans, and is judged by its share of gauche at 350 K on GFN2-xTB. Aluminium with
one vacancy is judged by its rate of hops at 850 K, on the EAM potential of Mendelev and others that
comes with LAMMPS. Each seed is one ``learn`` with no option but the temperatures. All runs go in
chunks that are kept, so the same command goes on after a kill, and a higher --ps adds to them.
"""

import argparse
import dataclasses
import functools
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk, molecule
from fluorite import load_mpi
from record import record
from study import model_figures, options

from ipi_symplectic import Estimate, Stepper, StepRequest, block_average, load_model

XTB = "tblite.ase:TBLite(verbosity=0)"
#: The pair style and the file of each metal's potential in LAMMPS.
POTENTIALS = {"Al": ("eam/fs", "Al_mm.eam.fs"), "Cu": ("eam/alloy", "Cu_mishin1.eam.alloy")}
#: The time between the frames that are looked at, in fs; the thermostat acts as often.
INTERVAL = 100.0
#: The thermostat's time constant in fs. It is weak, so that it does not slow the events down.
THERMOSTAT = 1000.0
CHUNK_FRAMES = 100
#: Copies of butane run far apart in one system, and their scatter gives the error.
COPIES = 16
#: An atom belongs to a lattice site from the time that it comes this near to it, in Å.
CORE = 0.7

#: Takes positions and momenta, (2, n, 3), and returns them one ``INTERVAL`` later.
Advance = Callable[[np.ndarray], np.ndarray]


def eam_commands(element: str) -> list[str]:
    """Return the LAMMPS commands that set the potential."""
    import lammps

    load_mpi()
    style, name = POTENTIALS[element]
    path = Path(lammps.__file__).parent / "share/lammps/potentials" / name
    return [f"pair_style {style}", f"pair_coeff * * {path} {element}"]


def eam(element: str = "Al") -> object:
    """Return that potential as an ASE calculator."""
    from ase.calculators.lammpslib import LAMMPSlib

    return LAMMPSlib(lmpcmds=eam_commands(element), atom_types={element: 1}, keep_alive=True)


def lattice() -> Atoms:
    """Return 108 sites, at about the volume of that potential at 850 K."""
    return bulk("Al", a=4.11, cubic=True).repeat(3)


def learn(folder: Path, atoms: Atoms, calculator: str, kelvins: str, seed: int, kind: str) -> Path:
    """Run ``learn`` to its end, and return the model's file."""
    model, structure = folder / f"{kind}-seed{seed}.safetensors", folder / "structure.extxyz"
    if not model.exists():
        atoms.write(structure)
        words = [structure, "--calculator", calculator, "--temperatures", kelvins, "-o", model]
        words += ["--seed", str(seed), "--kind", kind, "--jobs", "1"]
        paths = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
        command = [sys.executable, "-m", "ipi_symplectic", "learn", *words]
        done = subprocess.run(command, env=os.environ | {"PYTHONPATH": paths})
        if not model.exists():
            sys.exit(done.returncode)
    return model


def thermal_momenta(masses: np.ndarray, kelvin: float, rng: np.random.Generator) -> np.ndarray:
    """Draw momenta that add up to zero."""
    momenta = rng.normal(size=(len(masses), 3)) * np.sqrt(units.kB * kelvin * masses)[:, None]
    return momenta - masses[:, None] * momenta.sum(axis=0) / masses.sum()


def learned(model: Path, atoms: Atoms) -> tuple[Advance, float]:
    """Return a model's steps over about one interval, and their true length in fs."""
    stepper = Stepper(load_model(model))
    stepper.model.use_threads(1)
    timestep = stepper.model.info.timestep
    steps = round(INTERVAL / timestep)
    request = StepRequest(
        numbers=atoms.numbers,
        masses=atoms.get_masses(),
        cell=atoms.cell.array * atoms.pbc[:, None],
        positions=atoms.positions,
        momenta=atoms.get_momenta(),
        timestep=timestep,
    )

    def advance(frame: np.ndarray) -> np.ndarray:
        for _ in range(steps):
            result = stepper.step(
                dataclasses.replace(request, positions=frame[0], momenta=frame[1])
            )
            frame = frame + [result.dq, result.dp]
        return frame

    return advance, steps * timestep


def verlet_in_lammps(atoms: Atoms, step: float = 4.0) -> Advance:
    """Return velocity Verlet on the EAM potential."""
    from lammps import lammps

    potential, mass = eam_commands(atoms.symbols[0]), atoms.get_masses()[0]
    count, side = len(atoms), atoms.cell[0, 0]
    engine = lammps(cmdargs=["-log", "none", "-screen", "none"])
    setup = ["units metal", "atom_modify map array sort 0 0", f"region box block{f' 0 {side}' * 3}"]
    engine.commands_list([*setup, "create_box 1 box"])
    engine.create_atoms(count, None, [1] * count, atoms.positions.ravel().tolist())
    engine.commands_list([*potential, f"mass 1 {mass}", f"timestep {step / 1000}"])
    engine.commands_list(["fix 1 all nve", "neighbor 1.0 bin", "neigh_modify delay 0", "run 0"])
    to_velocity = 1000 * units.fs / mass

    def advance(frame: np.ndarray) -> np.ndarray:
        engine.numpy.extract_atom("x")[:count] = frame[0] % side
        engine.numpy.extract_atom("v")[:count] = frame[1] * to_velocity
        engine.command(f"run {round(INTERVAL / step)} post no")
        x, v = (engine.numpy.extract_atom(name)[:count] for name in "xv")
        return np.stack([x, v / to_velocity])

    return advance


def verlet_with_turns(atoms: Atoms, kelvin: float, step: float = 1.0) -> Advance:
    """Return 20 Verlet steps of butane on GFN2-xTB, and a Metropolis turn about its middle bond.

    This samples the true distribution quickly, but it is no dynamics.
    """
    from tblite.ase import TBLite

    atoms, rng, masses = atoms.copy(), np.random.default_rng(), atoms.get_masses()[:, None]
    atoms.calc, apart = TBLite(verbosity=0), atoms.get_all_distances()
    half = np.flatnonzero(apart[:, :4].argmin(axis=1) >= 2)

    def advance(frame: np.ndarray) -> np.ndarray:
        atoms.positions, momenta = frame.copy()
        for _ in range(20):
            momenta += step * units.fs / 2 * atoms.get_forces()
            atoms.positions += step * units.fs * momenta / masses
            momenta += step * units.fs / 2 * atoms.get_forces()
        before, energy = atoms.get_positions(), atoms.get_potential_energy()
        atoms.rotate_dihedral(0, 1, 2, 3, rng.choice([-115, 115]), indices=half)
        if atoms.get_potential_energy() - energy > -units.kB * kelvin * np.log(rng.uniform()):
            atoms.positions = before
        return np.stack([atoms.positions, thermal_momenta(masses[:, 0], kelvin, rng)])

    return advance


def run(
    path: Path, advance: Advance, atoms: Atoms, kelvin: float, chunks: int, look: Callable, copies=1
) -> np.ndarray:
    """Run with a thermostat, and return what ``look`` sees in each frame but the first chunk's."""
    masses, memory = atoms.get_masses()[: len(atoms) // copies], np.exp(-INTERVAL / THERMOSTAT)

    def noise(rng: np.random.Generator) -> np.ndarray:
        return np.vstack([thermal_momenta(masses, kelvin, rng) for _ in range(copies)])

    frame, seen = np.stack([atoms.positions, 2**0.5 * noise(np.random.default_rng(0))]), []
    if path.exists():
        with np.load(path) as kept:
            frame, seen = kept["frame"], list(kept["seen"])
    while len(seen) < (chunks + 1) * CHUNK_FRAMES:
        rng = np.random.default_rng([1, len(seen)])
        for _ in range(CHUNK_FRAMES):
            frame = advance(frame)
            frame[1] = memory * frame[1] + np.sqrt(1 - memory**2) * noise(rng)
            seen.append(look(frame[0]))
        np.savez(unfinished := path.with_suffix(".new.npz"), frame=frame, seen=seen)
        unfinished.replace(path)
    return np.array(seen[CHUNK_FRAMES:])


def is_gauche(positions: np.ndarray) -> np.ndarray:
    """Say, for each molecule, whether it is more than 60° from trans."""
    first, middle, last = np.diff(positions.reshape(-1, 14, 3)[:, :4], axis=1).transpose(1, 0, 2)
    normals = np.cross(first, middle), np.cross(middle, last)
    return np.sum(normals[0] * normals[1], axis=1) > -0.5 * np.linalg.norm(normals, axis=2).prod(0)


def sites_of(positions: np.ndarray, sites: Atoms) -> np.ndarray:
    """Return the site of each atom, or −1 where it is in the core of none."""
    side = sites.cell[0, 0]
    # The crystal moves a little with each hop, as its centre of mass stays. Its planes lie half a
    # lattice constant apart.
    wavenumber = 12 * np.pi / side
    shift = np.angle(np.exp(1j * wavenumber * positions).sum(axis=0)) / wavenumber
    # That leaves a choice between the sites and the holes between them.
    shifts = np.array([shift, shift + [side / 6, 0, 0]])
    first = positions[0] - shifts[:, None] - sites.positions
    misses = np.linalg.norm(first - side * np.rint(first / side), axis=2).min(axis=1)
    apart = positions[:, None] - shifts[misses.argmin()] - sites.positions
    distances = np.linalg.norm(apart - side * np.rint(apart / side), axis=2)
    return np.where(distances.min(axis=1) < CORE, distances.argmin(axis=1), -1).astype(np.int8)


def hop_rate(seen: np.ndarray, interval: float) -> Estimate:
    """Return the hops per ns, from the sites of each atom in frames that are this many fs apart."""
    last, hops = seen[0], []
    for sites in seen[1:]:
        moved = np.count_nonzero((sites != last) & (sites >= 0) & (last >= 0))
        # Once the whole crystal has moved by a plane, every atom has a new site.
        is_shift = moved > len(sites) / 2
        hops.append(0 if is_shift else moved)
        last = sites if is_shift else np.where(sites >= 0, sites, last)
    return block_average(np.array(hops), 20).scaled(1e6 / interval)


def show(system: str, model: Path | None, picoseconds: float, measured: Estimate) -> None:
    """Print and keep the figure of a model, or else of the potential."""
    name, figures = model.stem if model else "potential", {"ps": picoseconds, "measured": measured}
    if model:
        figures |= model_figures(model, "barriers")
    record("slow_events", f"{system} {name}", figures)
    print(f"{name}: {', '.join(f'{key} {value}' for key, value in figures.items())}", flush=True)


def butane(folder: Path, arguments: argparse.Namespace) -> None:
    """Print the share of gauche of the potential, and of each seed's model."""
    one, many = molecule("trans-butane"), Atoms()
    for k in range(COPIES):
        many += Atoms(one.numbers, one.positions + 16.0 * np.array([k % 4, k // 4, 0]))
    # Half of them start as gauche, so that neither basin is favoured by the start.
    half = np.flatnonzero(one.get_all_distances()[:, :4].argmin(axis=1) >= 2)
    for first in range(0, len(many), 28):
        many.rotate_dihedral(*range(first, first + 4), 115, indices=first + half)
    if chunks := round(arguments.turns / CHUNK_FRAMES):
        seen = run(folder / "true.npz", verlet_with_turns(one, 350), one, 350, chunks, is_gauche)
        show("butane", None, 0.02 * len(seen), block_average(seen[:, 0], 20))
    chunks = round(1000 * arguments.ps / (COPIES * CHUNK_FRAMES * INTERVAL))
    for seed in arguments.seeds:
        model = learn(folder, one, XTB, "250,350", seed, arguments.kind)
        advance, interval = learned(model, many)
        seen = run(model.with_suffix(".npz"), advance, many, 350, chunks, is_gauche, COPIES)
        show("butane", model, seen.size * interval / 1000, block_average(seen.mean(axis=0), COPIES))


def vacancy(folder: Path, arguments: argparse.Namespace) -> None:
    """Print the hops per ns under Verlet, and with each seed's model."""
    atoms, look = lattice()[1:], functools.partial(sites_of, sites=lattice())
    if chunks := round(1000 * arguments.verlet_ps / (CHUNK_FRAMES * INTERVAL)):
        seen = run(folder / "true.npz", verlet_in_lammps(atoms), atoms, 850, chunks, look)
        show("vacancy", None, len(seen) * INTERVAL / 1000, hop_rate(seen, INTERVAL))
    chunks = round(1000 * arguments.ps / (CHUNK_FRAMES * INTERVAL))
    for seed in arguments.seeds:
        model = learn(folder, atoms, "slow_events:eam", "850", seed, arguments.kind)
        advance, interval = learned(model, atoms)
        seen = run(model.with_suffix(".npz"), advance, atoms, 850, chunks, look)
        show("vacancy", model, len(seen) * interval / 1000, hop_rate(seen, interval))


def main() -> None:
    """Measure the system that is asked for."""
    parser = options(__doc__, "slow-events", 8000.0, only=False)
    parser.add_argument("system", choices=("butane", "vacancy"))
    parser.add_argument("--seeds", type=int, nargs="*", default=[0, 1, 2], help="of learn")
    parser.add_argument("--kind", default="auto", help="of model")
    parser.add_argument("--turns", type=int, default=10_000, help="for butane's true share")
    parser.add_argument("--verlet-ps", type=float, default=8000.0, help="for the true rate")
    arguments = parser.parse_args()
    folder = arguments.dir / arguments.system
    folder.mkdir(parents=True, exist_ok=True)
    {"butane": butane, "vacancy": vacancy}[arguments.system](folder, arguments)


if __name__ == "__main__":
    main()
