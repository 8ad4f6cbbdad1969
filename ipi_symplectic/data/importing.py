"""Making a data set of trajectories that were run elsewhere, if they are fit to learn from."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms

from ipi_symplectic.data import dataset
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.structures import read_frames
from ipi_symplectic.io.text import decode, read_bytes
from ipi_symplectic.io.xyz import ipi_unit
from ipi_symplectic.models.cells import completed
from ipi_symplectic.potentials import load_calculator
from ipi_symplectic.units import FS

#: Under a good integrator, the total energy varies by a few per cent of what the kinetic one does.
_LARGEST_ENERGY_SPREAD = 0.15
_NVE_ADVICE = "a model must learn from constant-energy (NVE) dynamics with a small step"


@dataclass(frozen=True)
class ImportOptions:
    """The settings of ``import``. Times are in fs.

    :param interval: between frames.
    :param calculator: gives the energies if the files do not.
    :param assume_nve: accept a trajectory whose energies are not known.
    """

    timestep: float
    interval: float
    calculator: str | None = None
    assume_nve: bool = False
    elements: Mapping[str, str] | None = None


def import_trajectories(paths: Sequence[Path], options: ImportOptions, folder: Path) -> None:
    """Write a new data set. i-PI's files of positions and of momenta are paired in order."""
    if options.interval <= 0 or options.timestep <= 0:
        raise InputError("--timestep and --interval must be above zero")
    if folder.is_file() or (folder / dataset.MANIFEST).exists():
        raise InputError(f"{folder} exists; choose another output (train accepts several)")
    trajectories = []
    for path, frames in _runs(paths, options.elements):
        try:
            trajectories.append(_trajectory(path, frames, options))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    for index, trajectory in enumerate(trajectories):
        dataset.write_trajectory(dataset.trajectory_path(folder, index), trajectory)
    origin = {"calculator": "imported", "files": [path.name for path in paths]}
    dataset.write_manifest(folder, options.timestep, origin)
    pairs = sum(len(t.positions) - t.lag(options.timestep) for t in trajectories)
    print(f"Wrote {folder}: {pairs} pairs in {len(trajectories)} trajectories.")


def _runs(
    paths: Sequence[Path], elements: Mapping[str, str] | None
) -> list[tuple[Path, list[Atoms]]]:
    """Return each file of positions with frames that hold the momenta too."""
    files = [(path, read_frames(path, elements)) for path in paths]
    motions = [file for file in files if file[1][0].info.get("holds", "positions") != "positions"]
    runs = [file for file in files if file[1][0].info.get("holds", "positions") == "positions"]
    for path, frames in runs:
        if all(atoms.has("momenta") for atoms in frames):
            continue
        if not motions:
            raise InputError(
                f"{path} has no momenta; give i-PI's trajectory of momenta or velocities after it"
            )
        other, moving = motions.pop(0)
        steps = [[(len(a), a.info.get("step")) for a in each] for each in (frames, moving)]
        if steps[0] != steps[1]:
            raise InputError(f"{path} and {other} hold different steps; give both one stride")
        for atoms, motion in zip(frames, moving, strict=True):
            if motion.info["holds"] == "momenta":
                atoms.set_momenta(motion.arrays["momenta"])
            else:
                atoms.set_velocities(motion.arrays["velocities"])
    if motions:
        raise InputError(f"{motions[0][0]} has no file of positions to go with it")
    return runs


def _trajectory(path: Path, frames: list[Atoms], options: ImportOptions) -> dataset.Trajectory:
    first = frames[0]
    if len(frames) < 4:
        raise InputError(f"a trajectory needs at least 4 frames, got {len(frames)}")
    if any(not np.array_equal(atoms.numbers, first.numbers) for atoms in frames):
        raise InputError("the atoms change from frame to frame; give one run in each file")
    if any(not np.allclose(atoms.cell, first.cell, atol=1e-5) for atoms in frames):
        raise InputError(f"the cell changes, as under a barostat; {_NVE_ADVICE}")
    momenta = np.array([atoms.get_momenta() for atoms in frames])
    if first.constraints or (momenta == 0).all(axis=(0, 2)).any():
        raise InputError("some atoms are fixed or have no momenta; all must move freely")
    cell, masses = first.cell.array * first.pbc[:, None], first.get_masses()
    positions = unwrapped(np.array([atoms.positions for atoms in frames]), cell)
    trajectory = dataset.Trajectory(
        first.numbers, masses, cell, options.interval, positions, momenta
    )
    _require_even_spacing(trajectory, [atoms.info.get("step") for atoms in frames])
    trajectory.lag(options.timestep)
    _require_constant_energy(path, frames, options)
    return trajectory


def unwrapped(positions: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Undo jumps by lattice vectors in frames (frames, n, 3), and start them inside the cell."""
    box, periodic = completed(cell), cell.any(axis=1)
    fractions = positions @ np.linalg.inv(box)
    jumps = np.concatenate([np.floor(fractions[:1]), np.rint(np.diff(fractions, axis=0))])
    return positions - (jumps.cumsum(axis=0) * periodic) @ box


def _require_even_spacing(trajectory: dataset.Trajectory, steps: list[int | None]) -> None:
    """Compare each move with the one that the momenta at its two ends predict."""
    masses, p = trajectory.masses[:, None], trajectory.momenta
    moves = np.diff(trajectory.positions, axis=0) * masses**0.5
    free_moves = 0.5 * (p[1:] + p[:-1]) / masses**0.5 * trajectory.interval * FS
    ratios = (moves * free_moves).sum((1, 2)) / (free_moves**2).sum((1, 2))
    ratio = np.median(ratios)
    misses = np.linalg.norm(moves - ratio * free_moves, axis=(1, 2)) / np.linalg.norm(free_moves)
    typical = abs(ratio) / len(free_moves) ** 0.5
    odd = misses > 4 * np.median(misses) + 0.1 * typical
    if None not in steps:
        strides = np.diff(np.array(steps))
        odd |= strides != np.median(strides)
    if odd.any():
        frame = int(odd.argmax()) + 1
        raise InputError(
            f"there is a gap, a repeat or a restart between frames {frame} and {frame + 1}; split "
            "the file there"
        )
    # The ratio is tan(ωh/2)/(ωh/2) for a mode: 1 for close frames, and a little more for others.
    scatter = np.median(misses) / max(typical, 1e-300)
    if not 0.97 < ratio < 1.03 + 3 * scatter or scatter > 0.5:
        raise InputError(
            f"the atoms move {ratio:.3g} times as far as their momenta carry them in "
            f"{trajectory.interval:g} fs; check --interval, the units and the masses"
        )


def _require_constant_energy(path: Path, frames: list[Atoms], options: ImportOptions) -> None:
    energies = _energies(path, frames, options.calculator)
    if energies is None:
        if not options.assume_nve:
            raise InputError(
                "without energies, a thermostat cannot be ruled out; keep i-PI's PREFIX.out with "
                "potential and kinetic_md beside it, give --calculator, or vouch with --assume-nve"
            )
        return
    kinetic, potential = energies
    if np.std(kinetic + potential) > _LARGEST_ENERGY_SPREAD * np.std(kinetic):
        raise InputError(
            f"the total energy varies by {np.std(kinetic + potential):.3g} eV and the kinetic one "
            f"by {np.std(kinetic):.3g} eV, as under a thermostat; {_NVE_ADVICE}"
        )


def _energies(path: Path, frames: list[Atoms], calculator: str | None) -> np.ndarray | None:
    """Return kinetic and potential energies in eV, (2, samples), from wherever they are known."""
    if calculator is not None:
        potential, frames = load_calculator(calculator), frames[:: max(1, len(frames) // 30)]
        return np.array(
            [[a.get_kinetic_energy(), potential.get_potential_energy(a)] for a in frames]
        ).T
    if all(atoms.calc is not None and "energy" in atoms.calc.results for atoms in frames):
        return np.array([[a.get_kinetic_energy(), a.calc.results["energy"]] for a in frames]).T
    properties = path.with_name(path.name.rsplit(".", 2)[0] + ".out")
    text = (decode(read_bytes(properties)) or "") if properties.is_file() else ""
    header = re.findall(r"# column\s+(\d+)\s+--> (\w+)(?:\{(\w+)\})?\s", text)
    columns = {name: (int(column) - 1, unit) for column, name, unit in header}
    if not {"kinetic_md", "potential"} <= columns.keys():
        return None
    table = np.genfromtxt(text.splitlines(), invalid_raise=False, ndmin=2)
    wanted = [columns[name] for name in ("kinetic_md", "potential")]
    energies = np.array([table[:, column] * ipi_unit("energy", unit) for column, unit in wanted])
    return energies if len(table) >= 4 else None
